# @package _global_
defaults:
  - override /method: instantaneous
  - override /surface: unit

scenario:
  pilot_power_dbm: null
