# Beliefs under which the holder changes with the state.
_target_: faithful_sa.models.HeterogeneousBeliefs.from_ar1
rho: [0.9, 0.5]
nu: [0.1, 0.2]
beta: 0.95
points: 50
width: 3.0
