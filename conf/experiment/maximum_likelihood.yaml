# @package _global_
# Estimates the arguments of `model` that `start` names, from the panel at study.data.
defaults:
  - override /model: bus_engine
  - _self_

study:
  name: maximum_likelihood
  data: ???
  start: {rc: 5.0, theta: 1.0}  # for a model of your own: '~study.start' '+study.start={cost:1}'
  bounds: {}
  covariance: null
  cluster: null
  max_iterations: 500
