# @package _global_
# 5 dBm in all: half for the access point, and half for the surface.
defaults:
  - override /method: instantaneous
  - override /surface: active

scenario:
  power_dbm: 1.99
surface:
  budget_dbm: 1.99
  gain_db: 60
