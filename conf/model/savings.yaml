# Small enough to sample. +experiment=savings solves 150 x 100 states.
_target_: faithful_sa.program.examples.savings
points: 40
incomes: 5
gross_rate: 1.01
most_wealth: 15.0
beta: 0.98
