# @package _global_
defaults:
  - override /method: adaptive_fit
  - override /amplitude: unit
