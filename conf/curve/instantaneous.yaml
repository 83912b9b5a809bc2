# @package _global_
defaults:
  - override /method: instantaneous
  - override /amplitude: unit
