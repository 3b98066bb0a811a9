# @package _global_
# Raising beta_min raises the discount factor in every state.
defaults:
  - override /model: real_option
  - _self_

model:
  points: 11
study:
  name: monotonicity
  beta_min: [0.7, 0.8, 0.88, 0.94]
  samples: 10
