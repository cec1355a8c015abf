# Dragonnet with the paper's settings.
defaults: [dragonnet, _self_]
name: dragonnet_paper
trunk: [200, 200, 200]
head: [100, 100]
activation: elu
thresholds: null
gain: 0.7
input_gain: 0.53
propensity_weight: 1.0
input_penalty: 0.0
head_penalty: 0.01
tying: 0.0
learning_rate: 0.001
rate_decay: 0.005
weight_decay: 0.0
batch_size: 64
averaging: 0.0
check_every: null
patience: 20
plateau: 5
tolerance: 0.0
max_epochs: 300
max_steps: null
keep: last
linear_start: false
wide: false
