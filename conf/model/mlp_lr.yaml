# From the paper: an MLP for the outcome, logistic regression for the propensity.
name: mlp_lr
learning_rates: [0.001, 0.005] # the validation rows choose one
batch_size: 64
max_epochs: 300
