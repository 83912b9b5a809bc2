# The least user's rate in each realization.
defaults:
  - /options_of_max_min_sinr@_here_
