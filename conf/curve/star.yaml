# @package _global_
defaults:
  - override /method: zosga_adaptive
  - override /surface: star
