_target_: faithful_sa.models.examples.real_option
shock_points: 3
points: 4
theta: 0.5
beta_min: 0.05
beta_max: 0.95
