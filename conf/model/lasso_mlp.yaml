# From the paper: Lasso for the outcome, an MLP for the propensity.
name: lasso_mlp
learning_rates: [0.001, 0.005] # the validation rows choose one
batch_size: 64
max_epochs: 300
