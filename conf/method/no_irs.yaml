# Its keys and their defaults: MethodOptions in zosga_torch/methods/options.py
defaults:
  - /options_of_no_irs@_here_
