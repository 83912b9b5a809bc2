# @package _global_
# What is left after the pilots: a static setting against one for each realization, as the surface grows.
defaults:
  - override /scenario: line_of_sight

simulations: 64
steps: 1000
scenario:
  coherence_symbols: 1000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: no_irs,response_fit,instantaneous
      scenario.irs_shape: "[1,5],[1,10],[1,25],[1,50],[1,100],[1,200]"
