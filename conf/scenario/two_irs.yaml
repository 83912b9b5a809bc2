defaults:
  - one_irs
  - /options_of_surface@surfaces.irs2
  - _self_

name: two_irs
surfaces:
  irs2: {position_m: [50, -5, 3]}
