"""`Program`: a model that is declared, and whose factorisation is found from its names.

`model` has what the user said. A `stage` is one period of it, made of `preferences`, a
`continuation` value on the `grid`, a way to `maximise`, and an `expectation`. `solve` and `sample`
are loops over a stage, and `results` reports on a policy. docs/architecture.md has the details.
"""
