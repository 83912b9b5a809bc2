"""`optimize_surface`: it checks a caller's links and settings, and runs the search on them chunk by chunk."""
