_target_: faithful_sa.models.HeterogeneousBeliefs
beliefs: ???  # a file for each agent: [a.csv,b.csv] or {bull:a.csv,bear:b.csv}
dividend: ???
beta: ???
