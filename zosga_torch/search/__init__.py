"""The search for the best surface and precoder on one realization. `optimize_surface` and `instantaneous` call it."""
