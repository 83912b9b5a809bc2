# Your subclass of zosga_torch.ElementModel. Add its arguments as +surface.KEY=VALUE.
_target_: ???
