# Harrison and Kreps (1978). The price is 24/13, 27/13.
_target_: faithful_sa.models.HeterogeneousBeliefs
beliefs:
  - [[0.5, 0.5], [0.6666666666666666, 0.3333333333333333]]
  - [[0.6666666666666666, 0.3333333333333333], [0.25, 0.75]]
dividend: [0, 1]
beta: 0.75
