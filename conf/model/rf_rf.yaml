# From the paper: a random forest for the outcome, a random forest for the propensity.
name: rf_rf
trees: 200
