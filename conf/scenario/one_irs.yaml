# The paper's network: one access point, four users and one surface.
defaults:   # more keys, with their defaults: RicianSettings and SurfaceSettings in zosga_torch/scenario/settings.py
  - /options_of_rician@_here_
  - /options_of_surface@surfaces.irs1
  - _self_

name: one_irs
antennas: 6
power_dbm: 5
noise_dbm: -80       # one number, or one for each user
weights: 1           # likewise
irs_shape: [4, 10]   # for every surface without a shape of its own

ap_position_m: [0, 0, 0]
user_positions_m:    # (50 - 3 cos a, 3 sin a, 0) for a = 60, 30, 30 and 60 degrees
  - [48.5, 2.598076211353316, 0]
  - [47.401923788646684, 1.5, 0]
  - [47.401923788646684, 1.5, 0]
  - [48.5, 2.598076211353316, 0]
user_drop: {centre_m: [48, 2, 0], radius_m: 2}   # with a count, users fall on this disc instead
surfaces:
  irs1: {position_m: [50, 0, 3]}

reference_gain_db: -30   # at 1 m
rician_db: 5             # of both IRS links
ap_correlation: 0        # between neighbouring antennas
ap_irs:
  exponent: 2.2
  rician_db: ${..rician_db}
  correlation: 0.5       # between neighbouring elements
irs_user:
  exponent: 3.0
  rician_db: ${..rician_db}
  correlation: [0, 0.3333333333333333, 0.6666666666666666, 1]   # one number, or one for each user
ap_user:
  exponent: 3.4
  rician_db: -5
