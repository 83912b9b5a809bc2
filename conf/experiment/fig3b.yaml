# @package _global_
# Figure 3(b): the final rate against the Rician factor of the IRS links, with no correlation.
steps: 20000
scenario:
  ap_irs: {correlation: 0}
  irs_user: {correlation: 0}
wmmse: {init: matched}   # the textbook's, as in the paper

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: random,tts_ssco,zosga_unit,zosga_adjustable
      scenario.rician_db: range(-6,16,2)
