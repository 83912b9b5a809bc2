# Another name for response_fit.
defaults:
  - response_fit
