_target_: faithful_sa.models.examples.asset_panel
assets: 3
points: 25
shock_points: 7
beta: 0.96
risk_aversion: 4.0
