# @package _global_
defaults:
  - override /scenario: two_irs
  - override /method: zosga_adaptive
  - override /surface: unit

scenario:
  irs_irs: {blocked: false, reference_gain_db: -15}
