"""The method of moments: the parameters that bring a model's moments closest to observed ones."""
