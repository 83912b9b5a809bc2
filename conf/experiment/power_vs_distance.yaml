# @package _global_
# After Wu and Zhang: the power for an SNR of 10 dB, as the user walks from the access point to the surface.
defaults:
  - override /scenario: single_user
  - override /objective: min_power

simulations: 128
steps: 1
evaluation_draws: 32

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: no_irs,random,instantaneous
      scenario.user_positions_m: "[[15,2,0]],[[20,2,0]],[[25,2,0]],[[30,2,0]],[[35,2,0]],[[40,2,0]],[[45,2,0]],[[48,2,0]],[[50,2,0]]"
