# The error against the number of rows, in the simulation. See docs/paper.md.
name: consistency
replications: 5 # the paper has 100
rows: [10000, 20000, 40000, 80000, 160000]
dimension: 5
confounding_ratio: 1.0
assignment: argmax # as in the paper; with sample, the arms overlap
models:
  [lasso_lr, lasso_rf, lasso_mlp, rf_lr, rf_rf, rf_mlp, mlp_lr, mlp_rf, mlp_mlp,
   tarnet_paper, dragonnet_paper, dragonnet]
trees: 200
learning_rates: [0.001] # of the MLPs; given several, the validation rows choose
batch_size: 256 # the paper has 64
max_epochs: 10 # the paper has 300
shard: 0 # this process's part of the work, from 0 to shards - 1
shards: 1
