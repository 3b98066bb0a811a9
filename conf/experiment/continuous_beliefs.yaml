# @package _global_
study:
  name: continuous_beliefs
  beta: 0.95
  iterations: 200
  states: 8192
  batch: 1
