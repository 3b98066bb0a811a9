# A null setting is tuned from beta and the budget.
_target_: faithful_sa.VarianceReduced
inner_steps: null
recentring: null
