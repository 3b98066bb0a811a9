# For +experiment=method_of_moments: a function from the parameters to the model's moments.
_target_: faithful_sa.data.estimation.moments.examples.household_moments
patience: 0.94
risk: 0.5
points: 16
