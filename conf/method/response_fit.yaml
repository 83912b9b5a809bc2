# Its keys and their defaults: ResponseFitOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_response_fit@_here_
