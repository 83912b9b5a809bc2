# Short for method=response_fit method.adaptive=true, so that a sweep can list it among other methods.
defaults:
  - response_fit
  - _self_

adaptive: true
