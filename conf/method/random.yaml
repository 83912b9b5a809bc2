# Its keys and their defaults: MethodOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_random@_here_
