# @package _global_
defaults:
  - override /method: zosga
  - override /surface: adjustable
