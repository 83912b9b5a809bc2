# Its keys and their defaults: FirstOrderOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_first_order@_here_
