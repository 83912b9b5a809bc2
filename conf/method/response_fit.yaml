# Its keys and their defaults: MethodOptions in zosga_torch/methods/options.py
defaults:
  - /options_of_response_fit@_here_
