# @package _global_
defaults:
  - override /method: instantaneous
  - override /amplitude: unit

scenario:
  pilot_power_dbm: null
