# The paper's Twins table. See docs/paper.md.
name: twins
replications: 20 # the paper has 100
models:
  [lasso_lr, lasso_rf, lasso_mlp, rf_lr, rf_rf, rf_mlp, mlp_lr, mlp_rf, mlp_mlp,
   tarnet_paper, dragonnet_paper, dragonnet]
trees: 200
learning_rates: [0.001, 0.005] # of the MLPs; the validation rows choose
batch_size: 64
max_epochs: 300
shard: 0 # this process's part of the work, from 0 to shards - 1
shards: 1
