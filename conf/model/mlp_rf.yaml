# From the paper: an MLP for the outcome, a random forest for the propensity.
name: mlp_rf
trees: 200
learning_rates: [0.001, 0.005] # the validation rows choose one
batch_size: 64
max_epochs: 300
