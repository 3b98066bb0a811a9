# @package _global_
defaults:
  - hetero_beliefs
  - override /model: harrison_kreps
  - _self_
