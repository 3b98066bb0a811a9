"""What follows from a policy: its distribution, its likelihood, and warnings about the grid."""
