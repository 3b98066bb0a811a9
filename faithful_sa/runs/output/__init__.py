"""What a run leaves: its folder, TensorBoard events, figures and printed tables."""
