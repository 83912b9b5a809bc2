"""Merging stored runs, and their tables and figures."""
