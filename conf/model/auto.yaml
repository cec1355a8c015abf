# Dragonnet, blended with a Gaussian process and simpler models by out-of-fold error.
# The keys are those of its Dragonnet.
defaults:
  - dragonnet
  - _self_
name: auto
input_penalty: 2.6
patience: 4
max_epochs: 6
thresholds: null
wide: false
