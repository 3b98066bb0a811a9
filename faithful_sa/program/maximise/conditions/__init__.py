"""The first-order conditions of any smooth model, taken from its declaration by autograd.

At each state the continuous choices are a point y of the unit cube, and q(y, x) is their value in
the state x. They are best where ∂q/∂y is 0, or points out of the cube. The cube does not move with
x, so the envelope theorem gives v′(x) = ∂q/∂x, also where a bound binds.

`newton.py` solves such conditions by projected Newton steps, and knows nothing of models.
`problem.py` differentiates a model's q. `check.py` looks over the whole cube for better choices,
and `choices.py` hands the states that fail to the search. `maximiser.py` does all that on a grid.
"""
