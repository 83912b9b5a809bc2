# Its keys and their defaults: TtsSscoOptions in zosga_torch/methods/catalogue.py
defaults:
  - /options_of_tts_ssco@_here_
