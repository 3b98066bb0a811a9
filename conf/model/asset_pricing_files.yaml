_target_: faithful_sa.models.AssetPricing
kernel: ???
sdf: ???
dividends: ???
shock_weights: [1.0]
