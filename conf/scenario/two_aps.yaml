# The network of figure 6(b) in Hashmi, Pougkakiotis and Kalogerias, arXiv 2304.11464. The links' laws are one_irs's.
defaults:
  - one_irs
  - /options_of_access_point@access_points.ap1
  - /options_of_access_point@access_points.ap2
  - /options_of_surface@surfaces.irs2
  - /options_of_surface@surfaces.irs3
  - /options_of_surface@surfaces.irs4
  - _self_

name: two_aps
shared_budget: true
irs_shape: [10, 10]

access_points:
  ap1: {position_m: [-70, 0, 0]}
  ap2: {position_m: [70, 0, 0]}
user_positions_m:   # on a circle of 9 m, at 120, 150, 210, 240, 300, 330, 30 and 60 degrees
  - [-4.5, 7.79422863406, 0]
  - [-7.79422863406, 4.5, 0]
  - [-7.79422863406, -4.5, 0]
  - [-4.5, -7.79422863406, 0]
  - [4.5, -7.79422863406, 0]
  - [7.79422863406, -4.5, 0]
  - [7.79422863406, 4.5, 0]
  - [4.5, 7.79422863406, 0]
user_drop: {centre_m: [0, 0, 0], radius_m: 9}
surfaces:           # on a circle of 12 m, at 45, 135, 225 and 315 degrees
  irs1: {position_m: [8.485281374239, 8.485281374239, 2], lit_by: [ap1]}
  irs2: {position_m: [-8.485281374239, 8.485281374239, 2], lit_by: [ap1]}
  irs3: {position_m: [-8.485281374239, -8.485281374239, 2], lit_by: [ap2]}
  irs4: {position_m: [8.485281374239, -8.485281374239, 2], lit_by: [ap2]}

irs_user:
  correlation: [0, 0.14285714285714285, 0.2857142857142857, 0.42857142857142855, 0.5714285714285714, 0.7142857142857143, 0.8571428571428571, 1]
