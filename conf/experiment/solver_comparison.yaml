# @package _global_
defaults:
  - /model@study.models.paper: hetero_beliefs
  - /model@study.models.persistent: persistent_beliefs
  - /model@study.models.forest: forest
  - _self_

steps: 32000
study:
  name: solver_comparison
methods:
  robbins_monro:
    solver: {_target_: faithful_sa.RobbinsMonro}
  variance_reduced:
    solver: {_target_: faithful_sa.VarianceReduced}
  sample_average:
    solver: {_target_: faithful_sa.SampleAverage}
  root_sa_stratified:
    solver: {_target_: faithful_sa.RootSA}
    oracle: {batch: 64, stratified: true}
    steps: 500  # as many draws as the others
