# @package _global_
# Figure 6(b) of the authors' journal paper: two access points, and four surfaces of varactors.
defaults:
  - override /scenario: two_aps

simulations: 128
steps: 50000
wmmse: {init: matched}   # the textbook's, as in the paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: random,zosga_varactor
