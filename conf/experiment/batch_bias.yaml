# @package _global_
# The bias of sampling S shrinks as the batch grows.
steps: 2000

methods:
  biased_batch_1:
    solver: {_target_: faithful_sa.RootSA}
    oracle: {biased: true, batch: 1}
  biased_batch_4:
    solver: {_target_: faithful_sa.RootSA}
    oracle: {biased: true, batch: 4}
  biased_batch_16:
    solver: {_target_: faithful_sa.RootSA}
    oracle: {biased: true, batch: 16}
  biased_batch_64:
    solver: {_target_: faithful_sa.RootSA}
    oracle: {biased: true, batch: 64}
