# @package _global_
# An economy's steady state, its path after any shocks, and its second moments under aggregate risk.
defaults:
  - override /model: krusell_smith
  - _self_

study:
  name: equilibrium
  given: {}  # in place of the model's own values: +study.given.Z=0.9
  start: {}
  shocks: {}  # each adds size · persistence^t: '+study.shocks.Z={size:-0.01,persistence:0.8}'
  fluctuations: {}  # each is an AR(1): '+study.fluctuations.Z={size:0.007,persistence:0.95}'
  periods: 300
  linear: false
