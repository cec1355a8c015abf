# The error against the confounding ratio, in the simulation. See docs/paper.md.
name: confounding
replications: 5 # the paper has 100
rows: 10000
dimension: 100
confounding_ratio: [0.2, 0.6, 1.0]
assignment: argmax # as in the paper; with sample, the arms overlap
models:
  [lasso_lr, lasso_rf, lasso_mlp, rf_lr, rf_rf, rf_mlp, mlp_lr, mlp_rf, mlp_mlp,
   tarnet_paper, dragonnet_paper, dragonnet]
trees: 200
learning_rates: [0.001] # of the MLPs; given several, the validation rows choose
batch_size: 256 # the paper has 64
max_epochs: 20 # the paper has 300
shard: 0 # this process's part of the work, from 0 to shards - 1
shards: 1
