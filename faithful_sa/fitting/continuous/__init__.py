"""`fit` for models with continuous choices, where the policy depends on w's slope.

One period is the model's `Stage`. Its continuation is a `network` of the `post_decision` state, its
`maximiser` takes `newton` steps from a `guess`, and its `expectation` sums or draws the outcomes.
`bellman` joins them. `training` begins with the `first_paths`, and then repeats two steps: it
simulates `walks`, and does a `refit`, which is a `regression` on the levels and slopes of T̂w along
them. A regression sets up `equations` in a `frame`, fits the `hidden_layer`, and without a horizon
adds a `lookahead`. `assessment` and `euler` judge the result on `fresh_paths`.
"""
