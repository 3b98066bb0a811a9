"""Update rules, and the loops that run them. Solvers know no model."""
