# Its keys and their defaults: ProbingOptions in zosga_torch/methods/options.py
defaults:
  - /options_of_zosga_adaptive@_here_
