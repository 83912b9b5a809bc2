# @package _global_
defaults:
  - override /method: response_fit
  - override /surface: unit
