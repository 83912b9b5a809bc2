# @package _global_
defaults:
  - override /method: zosga_adaptive
  - override /amplitude: unit
