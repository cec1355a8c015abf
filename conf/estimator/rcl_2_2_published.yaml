# RCL(2,2) as the authors' code computes it: close to direct regression.
defaults: [rcl_2_1, _self_]
k: 2
variant: published
