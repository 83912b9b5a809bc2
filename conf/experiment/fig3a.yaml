# @package _global_
# Figure 3(a): the learning curves with one surface.
steps: 60000
wmmse: {init: matched}   # the textbook's, as in the paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: random,tts_ssco,zosga_unit,zosga_adjustable
