# From the paper: Lasso for the outcome, a random forest for the propensity.
name: lasso_rf
trees: 200
