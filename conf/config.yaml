defaults:
  - _self_
  - options_of_wmmse@wmmse   # WmmseOptions in zosga_torch/precoding/options.py
  - scenario: one_irs
  - surface: unit
  - objective: sum_rate
  - method: zosga_adaptive
  - override hydra/help: zosga
  - override hydra/job_logging: stdout

simulations: 2000
steps: 5000
seed: 0
start: null                # your own first setting: one number, a list, or a file or run folder with theta
shards: 1                  # split the simulations into this many contiguous ranges...
shard: 0                   # ...and run this one

estimation_error_db: null  # error power of channel estimates against the channel's; null is exact
evaluation_draws: null     # fresh realizations per simulation behind the final rates; null is 100, or for max_min 300 per user

device: auto               # auto, cpu or cuda:N
precision: single          # or double
backend: auto              # auto, torch or fused
chunk: null                # simulations that step at once; null fits them to memory
log_every: 100             # steps between TensorBoard points; at this default, a short run gets at least 40
checkpoint_seconds: 60
resume: null               # a run's folder, to finish or extend it

hydra:
  job:
    name: zosga
  run:
    dir: ${zosga_unless:${resume},outputs/${zosga_stamp:}}
  sweep:
    dir: multirun/${zosga_stamp:}
    subdir: ${zosga_job:${hydra.job.num},${hydra.overrides.task}}
  # Hydra would write its own copy of the config before a job can refuse a folder that holds a run.
  output_subdir: null
  callbacks:
    record:
      _target_: zosga_torch.cli.sweeps.SweepRecord
