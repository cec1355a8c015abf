# A shared trunk, a head for each arm, and a propensity head on the trunk.
# docs/models.md explains every key.
name: dragonnet
trunk: [32, 32]
head: [16]
propensity_layers: []
propensity_input: trunk
activation: hardswish
thresholds: 32
gain: 1.4
input_gain: 0.2
outcome_weight: 1.0
propensity_weight: 0.1
regulariser: none
regulariser_weight: 1.0
input_penalty: 1.6
head_penalty: 0.0
tying: 1.0
learning_rate: 0.01
rate_decay: 0.0
weight_decay: 0.01
batch_size: null
averaging: 0.95
check_every: 20
patience: 6
plateau: null
tolerance: null
max_epochs: null
max_steps: 20000
keep: best
linear_start: true
