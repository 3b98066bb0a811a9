# @package _global_
# An economy's steady state, and its path after any shocks.
defaults:
  - override /model: krusell_smith
  - _self_

study:
  name: equilibrium
  given: {}  # in place of the model's own values: +study.given.Z=0.9
  start: {}
  shocks: {}  # each adds size · persistence^t: '+study.shocks.Z={size:-0.01,persistence:0.8}'
  periods: 300
  linear: false
