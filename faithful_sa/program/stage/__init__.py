"""One period of a model as a `Stage`, and the `Policy` that results read their choices from."""
