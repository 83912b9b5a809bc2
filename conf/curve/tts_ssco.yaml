# @package _global_
defaults:
  - override /method: tts_ssco
  - override /surface: unit

method:
  tau: 0.01   # the paper's
