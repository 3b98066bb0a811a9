# @package _global_
# Raising beta_min raises the discount factor in every state.
defaults:
  - override /model: real_option
  - _self_

model:
  points: 11
study:
  name: monotonicity
  beta_min: [0.05, 0.5, 0.75, 0.9]
  samples: 10
