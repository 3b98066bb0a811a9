_target_: faithful_sa.models.textbook.Poisson
entries: 5
