# @package _global_
# Wu and Zhang's square law: beside the surface, twice the elements save nearly 6 dB of the power for an SNR of 10 dB.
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
      scenario.irs_shape: "[5,2],[5,4],[5,6],[5,8],[5,12],[5,16],[5,24],[5,32]"
