"""`fit` on problems whose value is known: `brackets`, `coverage` and `race`."""
