_target_: faithful_sa.program.examples.recursive_savings
points: 26
incomes: 3
risk_aversion: 10.0
eis: 1.5
beta: 0.95
