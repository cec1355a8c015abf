# A shared trunk, a head for each arm, and a propensity head on the trunk.
# docs/models.md explains every key.
name: dragonnet
trunk: [32, 32]
head: [16]
propensity_layers: []
propensity_input: trunk
activation: silu
skip: false
outcome_weight: 1.0
propensity_weight: 0.1
regulariser: none
regulariser_weight: 1.0
input_penalty: 0.2
head_penalty: 0.0
root_loss: false
learning_rate: 0.01
rate_decay: 0.0
weight_decay: 0.01
batch_size: null
averaging: 0.95
check_every: 20
patience: 4
plateau: null
tolerance: 0.002
max_epochs: null
max_steps: 20000
keep: best
x_init: 1.0
x_init0: 0.2
x_beta2: 0.999
x_floor: 0.0
x_cosine: 0.0
x_power: 1.0
x_skip: 1.0
