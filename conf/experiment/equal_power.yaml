# @package _global_
# Four kinds of surface, each set for every realization, at 5 dBm in all. Two of the four users are behind the surface.
defaults:
  - override /scenario: one_irs

simulations: 64
steps: 1
evaluation_draws: 8
scenario:
  user_sides: [front, front, back, back]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: plain,star,connected,active_budget
      method: instantaneous
      scenario.irs_shape: "[4,4],[4,8],[8,8],[8,12],[8,16]"
