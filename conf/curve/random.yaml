# @package _global_
defaults:
  - override /method: random
  - override /surface: unit
