# A null setting is tuned from the problem and the budget.
_target_: faithful_sa.VarianceReduced
inner_steps: null
recentring: null
level: null
horizon: null
gain: null
