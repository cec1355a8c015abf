# TARNet with the paper's settings.
defaults: [dragonnet_paper, _self_]
name: tarnet_paper
propensity_input: covariates
