# Dragonnet, blended with a Gaussian process and simpler models by out-of-fold error.
# The keys are those of its Dragonnet.
defaults:
  - dragonnet
  - _self_
name: auto
max_epochs: 15
