# Its keys and their defaults: StarOptions in zosga_torch/surface/catalogue.py
defaults:
  - /options_of_star@_here_
