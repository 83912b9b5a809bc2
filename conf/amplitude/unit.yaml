# Its keys and their defaults: ElementOptions in zosga_torch/surface/options.py
defaults:
  - /options_of_unit@_here_
