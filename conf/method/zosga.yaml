# Its keys and their defaults: ZosgaOptions in zosga_torch/methods/options.py
defaults:
  - /options_of_zosga@_here_
