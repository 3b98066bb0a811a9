# Rust's (1987) buses, with about his estimates for group 4.
_target_: faithful_sa.models.examples.bus_engine
rc: 10.0
theta: 2.3
states: 90
beta: 0.9999
