# Its keys and their defaults: InstantaneousOptions in zosga_torch/methods/options.py
defaults:
  - /options_of_instantaneous@_here_
