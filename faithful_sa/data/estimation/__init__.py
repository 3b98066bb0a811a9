"""A model's parameters from a panel of choices, by nested fixed-point maximum likelihood."""
