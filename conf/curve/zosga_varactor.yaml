# @package _global_
defaults:
  - override /method: zosga
  - override /amplitude: varactor

start: 0.3   # pF
method:
  step_size: 0.01
