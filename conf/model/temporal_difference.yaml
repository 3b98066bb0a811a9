_target_: faithful_sa.models.textbook.TemporalDifference
stay: 0.95
discount: 0.9
