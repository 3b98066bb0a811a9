# A null setting is tuned from the problem and the budget.
_target_: faithful_sa.RobbinsMonro
schedule: rescaled_linear  # or polynomial, constant
step_size: null
exponent: 0.7
warm_up: null
average: true
average_after: null
level: null
horizon: null
gain: null
