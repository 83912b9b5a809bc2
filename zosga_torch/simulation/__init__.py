"""A run in memory: its plan, its steps and its scores."""
