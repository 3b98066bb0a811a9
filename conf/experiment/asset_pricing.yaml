# @package _global_
defaults:
  - override /model: asset_pricing
  - _self_

model:
  points: 500
study:
  name: asset_pricing
  assets: [1, 10, 100, 300, 1000]
