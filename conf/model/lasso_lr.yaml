# From the paper: Lasso for the outcome, logistic regression for the propensity.
name: lasso_lr
