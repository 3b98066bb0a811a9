# An economy, for +experiment=equilibrium: a function that makes the arguments of fsa.equilibrium.
_target_: faithful_sa.economy.krusell_smith.economy
points: 500
