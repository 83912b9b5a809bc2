# @package _global_
defaults:
  - override /method: zosga
  - override /surface: varactor

start: 0.3   # pF
# The authors' first step of 0.01 is our default of 0.005, as their code's varactor gradient is half the paper's.
