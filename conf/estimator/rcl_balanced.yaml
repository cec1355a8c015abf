# RCL whose weights also balance the covariates, with an interval that allows for what remains.
defaults: [rcl_2_1, _self_]
balance: true
