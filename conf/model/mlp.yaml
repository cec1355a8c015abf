# Separate networks for each arm's outcome and for the propensity.
defaults: [dragonnet, _self_]
name: mlp
trunk: []
head: [64, 32, 32]
propensity_layers: [64, 32]
propensity_input: covariates
