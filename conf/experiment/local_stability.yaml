# @package _global_
study:
  name: local_stability
  strength: 2.0
