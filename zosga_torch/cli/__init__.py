"""The four commands. Only this package imports Hydra."""
