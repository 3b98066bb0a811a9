_target_: faithful_sa.models.TurnBasedGame
rewards: ???  # a file for each player: [r1.csv,r2.csv]
transitions: ???
beta: ???
