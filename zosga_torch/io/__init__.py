"""What a run stores: its folder, its checkpoints and its TensorBoard events, and how they are read again."""
