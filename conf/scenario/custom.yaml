# Your subclass of zosga_torch.ChannelModel. Add its arguments as +scenario.KEY=VALUE.
_target_: ???
name: null         # null is the class's name
power_dbm: 5
noise_dbm: -80     # one number, or one for each user
weights: 1         # likewise
