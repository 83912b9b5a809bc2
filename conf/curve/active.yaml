# @package _global_
defaults:
  - override /method: zosga_adaptive
  - override /surface: active

surface:
  gain_db: 10
