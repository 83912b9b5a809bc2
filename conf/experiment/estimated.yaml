# @package _global_
# What is left after the pilots, when every channel is estimated from them, and is a millisecond old when it is used.
defaults:
  - _self_
  - /curve: instantaneous   # it comes last, so that exact_links can take the pilots' errors away
  - override /scenario: one_irs

simulations: 64
steps: 2000
evaluation_draws: 40
scenario:
  pilot_power_dbm: 10
  coherence_symbols: 1000
  carrier_ghz: 3.5
  speed_mps: 1
  delay_ms: 1
  probe_gap_ms: 0.1

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      curve: no_irs,random,zosga_unit,adaptive_fit,instantaneous,exact_links
      scenario.speed_mps: 1,10
      scenario.irs_shape: "[4,4],[4,8],[8,8],[8,12],[8,16],[12,16]"
