"""`Program`: a model that is declared, and whose factorisation is found from its names.

`model` has what the user said, and one period of it. `grid` factorises that period into D and E.
`solve` and `sample` hand those to the solvers, and `results` reports on a policy.
`recursive` has what differs under the `preferences` that are no sum of rewards.
"""
