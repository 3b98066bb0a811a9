"""`approximate`: it joins solvers, intervals and checkpoints, and so sits above all three."""
