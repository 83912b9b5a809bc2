# Its keys and their defaults: MethodOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_no_irs@_here_
