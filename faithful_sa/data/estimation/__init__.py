"""A model's parameters from data: by maximum likelihood, or by the method of moments."""
