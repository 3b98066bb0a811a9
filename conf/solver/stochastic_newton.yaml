# For an Oracle of your own. A null setting is measured.
_target_: faithful_sa.StochasticNewton
jumps: null
separable: null
