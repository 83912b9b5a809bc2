"""What exists only so that the programs and the stored runs of older releases keep working."""
