# Stored samples of the three links, from a ray tracer or from measurements.
defaults:   # its keys: RecordedSettings in zosga_torch/scenario/settings.py
  - /options_of_recorded@_here_
  - _self_

name: recorded
kind: recorded
file: null         # .npz, .mat, .h5 or .pt with H_d [b,k,m], H_r [b,k,n] and G [b,n,m]
saved_levels: true   # a file from scenario.save() fills in what is null; false takes only its axes and geometry
power_dbm: null    # null is 5
noise_dbm: null    # one number, or one for each user; null is -80
weights: null      # likewise; null is 1
user_antennas: null   # null is 1, or the length of the axis r
streams: null      # of each user; null is as many as there can be
coherence_symbols: null   # with it, a result also has the rate that the pilots leave
pilot_power_dbm: null   # with it, every channel is estimated from pilots
pilot_noise_dbm: null   # null is noise_dbm
subcarriers: null     # null is as many as the links have
bandwidth_mhz: null   # of all subcarriers; for a varactor, and for the figure over frequency
shared_power: null    # true moves power between subcarriers
user_sides: null      # front or back, for all users or for each; only surface=star reaches the back
carrier_ghz: null     # for a varactor's response over the band; null is 6
held_out: null     # the share of samples, from the end, that only evaluation sees; null is 0.2, and 0 uses all for both
steps_per_sample: null   # takes the samples in their order, as a trajectory; null draws them at random
has_direct: null   # false leaves the direct link out; null uses it if it is there

# Only for the picture of the phases, and for the map.
irs_shape: null    # [rows, columns]
ap_position_m: null
irs_position_m: null
user_positions_m: null

# Only where a link has another file, name, order of axes or convention.
direct: {file: null, variable: null, axes: null, conjugate: false, parts: null}
irs_user: {file: null, variable: null, axes: null, conjugate: false, parts: null}
ap_irs: {file: null, variable: null, axes: null, conjugate: false, parts: null}

# In place of the last two: their product for each element, as channel estimation gives it. Its axes come from bknm.
# direct is first, last or null: the row along n that holds the direct link.
cascaded: {file: null, variable: null, axes: null, conjugate: false, parts: null, direct: null}
