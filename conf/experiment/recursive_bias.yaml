# @package _global_
# One draw holds no risk, so sampling S misses the premium for it, on top of its upward bias.
defaults:
  - override /model: recursive_savings
  - _self_

steps: 2000
replicas: 8
study:
  name: recursive_bias
  parameter: risk_aversion
  values: [0, 2, 5, 10, 20, 40]
