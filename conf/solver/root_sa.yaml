# A null setting is tuned from the problem and the budget.
_target_: faithful_sa.RootSA
step_size: null
a0: null
burn_in: null
restarts: null
restart_steps: null
restart_step_size: null
level: null
horizon: null
gain: null
