# @package _global_
# Six factors of ten points. The kernels are Kronecker products, and are never formed.
defaults:
  - override /model: factor_beliefs
  - _self_

model:
  factors: 6
steps: 300
replicas: 1
