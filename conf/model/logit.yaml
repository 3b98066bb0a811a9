_target_: faithful_sa.models.textbook.Logit
entries: 5
