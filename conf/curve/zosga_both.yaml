# @package _global_
defaults:
  - override /scenario: two_irs
  - override /method: zosga
  - override /surface: unit

method:
  tune: [irs1, irs2]
