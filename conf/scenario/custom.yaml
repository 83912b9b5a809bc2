# Your subclass of zosga_torch.ChannelModel. Add its arguments as +scenario.KEY=VALUE.
defaults:   # the keys that are ours: SharedSettings in zosga_torch/scenario/settings.py
  - /options_of_custom@_here_
  - _self_

_target_: ???
name: null         # null is the class's name
power_dbm: 5
noise_dbm: -80     # one number, or one for each user
weights: 1         # likewise
user_antennas: null   # null is 1; with more, a user has that many rows of each link
streams: null         # of each user; null is as many as there can be
coherence_symbols: null   # with it, a result also has the rate that the pilots leave
pilot_power_dbm: null   # with it, every channel is estimated from pilots
pilot_noise_dbm: null   # null is noise_dbm
subcarriers: null     # null is as many as the links have
bandwidth_mhz: null   # of all subcarriers; for a varactor, and for the figure over frequency
shared_power: null    # true moves power between subcarriers
user_sides: null      # front or back, for all users or for each; only surface=star reaches the back
