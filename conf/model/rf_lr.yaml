# From the paper: a random forest for the outcome, logistic regression for the propensity.
name: rf_lr
trees: 200
