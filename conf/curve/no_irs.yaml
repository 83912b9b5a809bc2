# @package _global_
defaults:
  - override /method: no_irs
  - override /surface: unit
