"""How w is fitted: the states to fit on, the targets, and the regression."""
