# @package _global_
# One setting for 400 MHz: the paths' delays, and a varactor's own response, make it better at some subcarriers.
defaults:
  - override /scenario: line_of_sight
  - override /method: zosga_adaptive

simulations: 64
steps: 3000
scenario:
  subcarriers: 32
  bandwidth_mhz: 400
  delay_spread_ns: 30

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      surface: unit,varactor
