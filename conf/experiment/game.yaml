# @package _global_
defaults:
  - override /model: game
  - _self_

model:
  first_states: 1000
study:
  name: game
  second_states: [1000, 3000, 10000, 30000, 100000, 300000, 1000000]
