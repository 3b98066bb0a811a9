# @package _global_
defaults:
  - override /model: real_option
  - _self_

study:
  name: real_option
  shock_points: [1, 2, 3, 4, 5, 6, 7, 8, 9]
  literal_in_full: false  # true takes about half an hour
