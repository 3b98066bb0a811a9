# @package _global_
# Untuned solvers on oracles that have no beta.
defaults:
  - /model@study.models.quantile: quantile
  - /model@study.models.least_squares: least_squares
  - /model@study.models.logit: logit
  - /model@study.models.poisson: poisson
  - /model@study.models.temporal_difference: temporal_difference
  - /solver@study.solvers.stochastic_newton: stochastic_newton
  - /solver@study.solvers.root_sa: root_sa
  - /solver@study.solvers.robbins_monro: robbins_monro
  - /solver@study.solvers.variance_reduced: variance_reduced
  - _self_

steps: 2500
study:
  name: textbook
  seeds: 10
