_target_: faithful_sa.SampleAverage
