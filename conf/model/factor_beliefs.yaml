_target_: faithful_sa.models.examples.factor_beliefs
factors: 3
points: 10
rho: [0.9, 0.5]
nu: [0.1, 0.2]
beta: 0.95
