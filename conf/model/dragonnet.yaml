# A shared trunk, a head for each arm, and a propensity head on the trunk.
name: dragonnet
trunk: [32, 32] # widths of the hidden layers that all arms share
head: [16] # widths of each arm's own hidden layers
propensity_layers: [] # widths of the propensity's own hidden layers
propensity_input: trunk # what the propensity reads: trunk or covariates
activation: hardswish # hardswish, silu, elu or relu
thresholds: 32 # steps in each covariate's step function; null for none
gain: 1.4 # scale of the starting weights
input_gain: 0.2 # scale of the starting weights on the covariates
outcome_weight: 1.0 # weight of the outcome's loss
propensity_weight: 0.1 # weight of the propensity's loss
regulariser: none # none, effect (the head's objective), rcl (its penalty) or targeted (Dragonnet's own)
regulariser_weight: 1.0 # weight of that term
input_penalty: 1.6 # pruning of idle covariates and steps; times the residuals' SD over sqrt(rows)
head_penalty: 0.0 # ridge on the heads
tying: 1.0 # how strongly the arms' heads are pulled together; 0 leaves them apart
learning_rate: 0.01 # AdamW's rate
rate_decay: 0.0 # the rate is divided by 1 + rate_decay x step
weight_decay: 0.01 # AdamW's decay
batch_size: null # null is about 2 sqrt(rows), from 128 to 2,048
averaging: 0.95 # memory of the running average of the weights, which is validated and kept
check_every: 20 # steps between validations; null is an epoch
patience: 6 # validations without progress before stopping
plateau: null # validations without progress before halving the rate; null for never
tolerance: null # the relative gain that counts as progress; null is 1 / validation rows
max_epochs: null # the most epochs; null for no limit
max_steps: 20000 # the most steps; null for no limit
keep: best # best or last weights
linear_start: true # whether the network learns what a linear fit leaves
wide: true # whether that fit has curves and products of the covariates too
