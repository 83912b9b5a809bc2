# @package _global_
# A paper's usual study: the rate against the power and the number of elements, with every baseline.
defaults:
  - override /scenario: line_of_sight

simulations: 64
steps: 2000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      method: no_irs,random,tts_ssco,zosga,zosga_adaptive,response_fit,first_order,instantaneous
      scenario.power_dbm: -5,0,5,10
      scenario.irs_shape: "[1,50],[1,100],[1,200]"
