# @package _global_
# Every kind of surface under one model-free method, as they grow. There is no direct link, and two users are behind.
defaults:
  - override /scenario: two_irs

simulations: 64
steps: 10000
scenario:
  power_dbm: 20
  ap_user: {blocked: true}
  user_sides: [front, front, back, back]

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      +curve: plain,star,connected,active,two_bounces
      scenario.irs_shape: "[2,4],[4,4],[4,8],[6,8],[8,8]"
