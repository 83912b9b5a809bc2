# Your subclass of zosga_torch.Objective. Add its arguments as +objective.KEY=VALUE.
_target_: ???
