_target_: faithful_sa.Anderson
depth: 12
