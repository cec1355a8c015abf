# The paper's MLPs, trained together.
defaults: [dragonnet_paper, _self_]
name: mlp_paper
trunk: []
head: [200, 200, 200, 100, 100]
propensity_layers: [200, 200, 100, 100]
propensity_input: covariates
activation: relu
gain: 1.0
input_gain: 1.0
head_penalty: 0.0
keep: best
