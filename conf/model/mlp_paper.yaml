# The paper's MLPs, trained together.
defaults: [dragonnet_paper, _self_]
name: mlp_paper
trunk: []
head: [200, 200, 200, 100, 100]
propensity_layers: [200, 200, 100, 100]
propensity_input: covariates
activation: relu
head_penalty: 0.0
keep: best
