# From the paper: a random forest for the outcome, an MLP for the propensity.
name: rf_mlp
trees: 200
learning_rates: [0.001, 0.005] # the validation rows choose one
batch_size: 64
max_epochs: 300
