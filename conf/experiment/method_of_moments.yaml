# @package _global_
# Estimates the arguments of `model` that `start` names, so that its moments match observed ones.
defaults:
  - override /model: household_moments
  - _self_

study:
  name: method_of_moments
  observed: ???  # a file with a label and a value in each row
  covariance: ???  # a file with their covariance matrix
  weights: optimal  # or diagonal, or a file with a matrix
  start: {patience: 0.92, risk: 0.4}  # for a model of your own: '~study.start' '+study.start={a:1}'
  bounds: {}
  max_iterations: 500
