"""A declared model on its grid: the factorisation, the operators D and E, and a policy."""
