# @package _global_
# Figure 4 of the authors' journal paper: one surface of 400 elements.
simulations: 256
steps: 60000
scenario:
  irs_shape: [20, 20]
wmmse: {init: matched}   # the textbook's, as in the paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: random,zosga_unit
