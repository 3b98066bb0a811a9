# @package _global_
study:
  name: continuous_option
  points: [7, 13, 19, 25, 31]
  shock_points: 5
  effort: 0.5
