# Robust Causal Learning. See docs/method.md.
name: rcl
r: 2
k: 1
resamples: null # null is the exact counterfactual term; the paper draws 1000
strata: 1 # a number of propensity strata, or auto
variant: theorem # or published
balance: false # also balance the covariates and the propensity's trend
