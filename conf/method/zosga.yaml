# Its keys and their defaults: ZosgaOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_zosga@_here_
