# @package _global_
defaults:
  - override /method: zosga_adaptive
  - override /amplitude: active

amplitude:
  gain_db: 10
