_target_: faithful_sa.models.MDP
rewards: ???
transitions: ???  # one file, or a file for each action: [wait.csv,cut.csv] or {wait:a.csv,cut:b.csv}
beta: ???
taste_shock_scale: 0.0
termination: null
