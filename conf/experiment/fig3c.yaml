# @package _global_
# Figure 3(c): two surfaces, of which the first, the second or both learn.
defaults:
  - override /scenario: two_irs

steps: 100000
wmmse: {init: matched}   # the textbook's, as in the paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: random,zosga_irs1,zosga_irs2,zosga_both
