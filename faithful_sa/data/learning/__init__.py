"""`learn`: values, a policy and an interval from logged transitions."""
