# The transmit power that gives each user its SINR. Its keys: MinPowerOptions in zosga_torch/objectives/catalogue.py
defaults:
  - /options_of_min_power@_here_
