# A real option whose shocks are continuous, so that only sampling can solve it.
_target_: faithful_sa.program.examples.entry
shocks: 20
points: 15
cost: 1.0
beta: 0.95
