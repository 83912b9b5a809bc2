# Its keys and their defaults: DiscreteOptions in zosga_torch/surface/catalogue.py
defaults:
  - /options_of_discrete@_here_
