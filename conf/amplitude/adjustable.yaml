# Its keys and their defaults: AdjustableOptions in zosga_torch/surface/catalogue.py
defaults:
  - /options_of_adjustable@_here_
