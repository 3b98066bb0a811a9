_target_: faithful_sa.models.textbook.Quantile
level: 0.9
mean: 0.0
deviation: 1.0
