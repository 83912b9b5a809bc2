# A single user, after Wu and Zhang. The numbers are those of a public reproduction, which bears the title of their
# conference paper of 2018, and have not been compared with that paper:
# github.com/jhan-04/IRS_Enhanced-Wireless-Network_Joint-Active-and-Passive-BeamformingDesign_Qingqing-Wu-and-Rui-Zhang
# The surface has a line of sight to the access point, and both of the user's links are Rayleigh.
defaults:
  - one_irs
  - _self_

name: single_user
fixed_part: steering
distances: centres   # that model has one path loss for each link
antennas: 8
irs_shape: [5, 10]

user_positions_m: [[50, 2, 0]]
surfaces:
  irs1: {position_m: [51, 0, 0], along_row: [0, 1, 0]}

ap_irs: {exponent: 2.2, rician_db: .inf, reference_gain_db: -25, correlation: 0}
irs_user: {exponent: 3, rician_db: -.inf, reference_gain_db: -35, correlation: 0}
ap_user: {exponent: 3, rician_db: -.inf, reference_gain_db: -40}
