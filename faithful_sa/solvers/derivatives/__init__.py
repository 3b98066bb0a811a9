"""Products with a Jacobian, and gradients through a fixed point."""
