# @package _global_
defaults:
  - override /method: instantaneous
  - override /surface: unit
