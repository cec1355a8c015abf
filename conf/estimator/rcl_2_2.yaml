# RCL(2,2) as the theorem gives it.
defaults: [rcl_2_1, _self_]
k: 2
