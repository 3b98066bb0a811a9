# @package _global_
defaults:
  - hetero_beliefs
  - override /model: persistent_beliefs
  - _self_
