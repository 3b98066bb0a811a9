_target_: faithful_sa.models.textbook.LeastSquares
entries: 20
