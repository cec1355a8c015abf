# As dragonnet, with a propensity that is linear in the covariates.
defaults: [dragonnet, _self_]
name: tarnet
propensity_input: covariates
