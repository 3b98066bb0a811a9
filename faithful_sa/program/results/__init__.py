"""What follows from a policy: its distribution, its likelihood, and doubts about the grid."""
