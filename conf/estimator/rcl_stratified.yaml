# RCL inside propensity strata, which withstands a poor outcome model.
defaults: [rcl_2_1, _self_]
strata: auto
