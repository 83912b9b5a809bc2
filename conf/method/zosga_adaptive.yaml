# Its keys and their defaults: AdaptiveOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_zosga_adaptive@_here_
