# @package _global_
# The bias of sampling S, and its cure. The main method, root_sa, comes from solver and oracle.
steps: 50000
confidence: 0.95
simultaneous: true

methods:
  robbins_monro:
    solver: {_target_: faithful_sa.RobbinsMonro}
    oracle: &unbiased {batch: "${oracle.batch}", stratified: "${oracle.stratified}"}
  root_sa_biased:
    solver: {_target_: faithful_sa.RootSA}
    oracle: &biased {biased: true, batch: "${oracle.batch}", stratified: "${oracle.stratified}"}
  # The paper's convergence paths: Algorithm 1 as it stands, for several a0.
  root_sa_a1:
    solver: {_target_: faithful_sa.RootSA, a0: 1.0, restarts: 0}
    oracle: *unbiased
  root_sa_biased_a1:
    solver: {_target_: faithful_sa.RootSA, a0: 1.0, restarts: 0}
    oracle: *biased
  root_sa_biased_a2:
    solver: {_target_: faithful_sa.RootSA, a0: 2.0, restarts: 0}
    oracle: *biased
  root_sa_biased_a4:
    solver: {_target_: faithful_sa.RootSA, a0: 4.0, restarts: 0}
    oracle: *biased
