# Forest management, as in pymdptoolbox: wait or cut.
_target_: faithful_sa.models.MDP
rewards: [[0, 0], [0, 1], [4, 2]]
transitions:
  - [[0.1, 0.9, 0], [1, 0, 0]]
  - [[0.1, 0, 0.9], [1, 0, 0]]
  - [[0.1, 0, 0.9], [1, 0, 0]]
beta: 0.9
taste_shock_scale: 0.0
