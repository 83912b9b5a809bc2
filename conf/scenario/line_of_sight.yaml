# The setting of Guo, Liang, Chen and Larsson, IEEE TWC 2020. They draw the arrays' angles at random. The carrier and
# the orientations are ours: each array faces what it serves.
defaults:
  - one_irs
  - _self_

name: line_of_sight
fixed_part: steering
antennas: 4
power_dbm: 0
noise_dbm: -117.45
weights: inverse_direct_gain
irs_shape: [1, 100]

user_positions_m: [[205.65, 34.48, 0], [193.47, 30.24, 0], [198.30, 22.40, 0], [207.00, 24.28, 0]]
user_drop: {centre_m: [200, 30, 0], radius_m: 10}
surfaces:
  irs1: {position_m: [200, 0, 0], along_row: [1, 1, 0]}

reference_gain_db: -35.6
rician_db: 10
ap_irs: {exponent: 2.2, correlation: 0}
irs_user: {exponent: 2.2, correlation: 0}
ap_user: {exponent: 3.67, rician_db: -.inf, reference_gain_db: -32.6}   # Rayleigh
