_target_: faithful_sa.models.textbook.Logistic
entries: 5
