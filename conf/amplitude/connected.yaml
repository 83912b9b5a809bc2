# Its keys and their defaults: ConnectedOptions in zosga_torch/surface/catalogue.py
defaults:
  - /options_of_connected@_here_
