"""Products with a Jacobian, gradients through a fixed point, and checks against differences."""
