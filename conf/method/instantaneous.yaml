# Its keys and their defaults: InstantaneousOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_instantaneous@_here_
