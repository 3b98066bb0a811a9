# The paper's beliefs. beta, the grid and the dividend exp(z) are our choice.
_target_: faithful_sa.models.HeterogeneousBeliefs.from_ar1
rho: [0.1, 0.1]
nu: [0.015, 0.01]
beta: 0.95
points: 100
width: 3.0
