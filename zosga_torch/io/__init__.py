"""Run folders, checkpoints, TensorBoard events, and readers of the user's array files."""
