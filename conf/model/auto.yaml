# Dragonnet, blended with a Gaussian process, trees and logistic regression by out-of-fold error.
# The keys are those of its Dragonnet.
defaults:
  - dragonnet
  - _self_
name: auto
