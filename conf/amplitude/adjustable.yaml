# Its keys and their defaults: AdjustableOptions in zosga_torch/surface/options.py
defaults:
  - /options_of_adjustable@_here_
