# Its keys and their defaults: ActiveOptions in zosga_torch/surface/catalogue.py
defaults:
  - /options_of_active@_here_
