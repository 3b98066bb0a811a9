_target_: faithful_sa.Iteration
