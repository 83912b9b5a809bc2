hydra:
  run:
    dir: ${zosga_unless:${resume},outputs/${zosga_stamp:}}
  sweep:
    dir: sweep_with_interpolation
    subdir: ${zosga_job:${hydra.job.num},${hydra.overrides.task}}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: zosga
    header: ''
    footer: ''
    template: "zosga learns the setting of reflecting surfaces, in thousands of simulations\
      \ at once.\n\nUsage: zosga [-m] [--config-dir DIR] [KEY=VALUE ...]\n\n  zosga\
      \                                         the paper's experiment, 5000 steps\n\
      \  zosga method=zosga_adaptive steps=2000        choose from a group, or set\
      \ any key below\n  zosga 'scenario.irs_shape=[8,10]'             quote brackets\
      \ for the shell\n  zosga -m scenario.power_dbm=0,5,10            a sweep; compare\
      \ it with zosga-report DIR\n  zosga +experiment=fig3a                      \
      \ the sweep behind a figure of the paper\n  zosga resume=DIR steps=20000   \
      \               finish or extend a run\n  zosga --config-dir my_conf scenario=mine\
      \      your own my_conf/scenario/mine.yaml\n  zosga method=tts_ssco --help \
      \                 the keys of another choice\n  zosga --check-gpu          \
      \                   check and time your GPU, and print a report\n\nRuns go to\
      \ outputs/ and sweeps to multirun/, or to hydra.run.dir=DIR and hydra.sweep.dir=DIR.\n\
      Watch them with tensorboard --logdir DIR. --hydra-help lists Hydra's own flags.\n\
      \n== Groups ==\n\n$APP_CONFIG_GROUPS\n== Keys ==\n\n$CONFIG\n"
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    formatters:
      simple:
        format: '[%(asctime)s][HYDRA] %(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
    root:
      level: INFO
      handlers:
      - console
    loggers:
      logging_example:
        level: DEBUG
    disable_existing_loggers: false
  job_logging:
    version: 1
    formatters:
      simple:
        format: '%(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
    root:
      level: INFO
      handlers:
      - console
    disable_existing_loggers: false
  env: {}
  mode: MULTIRUN
  searchpath: []
  callbacks:
    record:
      _target_: zosga_torch.cli.sweeps.SweepRecord
  output_subdir: null
  overrides:
    hydra:
    - hydra.sweep.dir='sweep_with_interpolation'
    - hydra.mode=MULTIRUN
    task:
    - simulations=3
    - steps=12
    - evaluation_draws=2
    - log_every=6
    - checkpoint_seconds=0
    - device=cpu
    - scenario.irs_shape=[2,3]
    - precision=double
    - seed=0,1,2
    - method.decay_steps=${seed}
  job:
    name: zosga
    chdir: null
    override_dirname: checkpoint_seconds=0,device=cpu,evaluation_draws=2,log_every=6,method.decay_steps=${seed},precision=double,scenario.irs_shape=[2,3],seed=0,1,2,simulations=3,steps=12
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: /data/release_2
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: /data/zosga-torch/conf
      schema: file
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      method: zosga
      amplitude: unit
      scenario: one_irs
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: stdout
      hydra/hydra_logging: default
      hydra/hydra_help: default
      hydra/help: zosga
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
simulations: 3
steps: 12
seed: 0
shards: 1
shard: 0
estimation_error_db: null
evaluation_draws: 2
device: cpu
precision: double
backend: auto
chunk: null
log_every: 6
checkpoint_seconds: 0
resume: null
wmmse:
  iterations: 20
  tol: null
  init: matched
  update: closed_form
  restarts: 1
scenario:
  name: one_irs
  kind: rician
  weights: 1
  user_positions_m:
  - - 48.5
    - 2.598076211353316
    - 0
  - - 47.401923788646684
    - 1.5
    - 0
  - - 47.401923788646684
    - 1.5
    - 0
  - - 48.5
    - 2.598076211353316
    - 0
  user_drop:
    count: null
    centre_m:
    - 48
    - 2
    - 0
    radius_m: 2
  reference_gain_db: -30
  rician_db: 5
  ap_correlation: 0
  ap_irs:
    reference_gain_db: null
    correlation: 0.5
    exponent: 2.2
    rician_db: ${..rician_db}
  irs_user:
    reference_gain_db: null
    correlation:
    - 0
    - 0.3333333333333333
    - 0.6666666666666666
    - 1
    exponent: 3.0
    rician_db: ${..rician_db}
  ap_user:
    reference_gain_db: null
    blocked: false
    exponent: 3.4
    rician_db: -5
  fixed_part: gaussian
  carrier_ghz: 6.0
  ap_spacing: 0.5
  ap_axis:
  - 0
  - 1
  - 0
  surfaces:
    irs1:
      shape: null
      spacing: 0.5
      along_row:
      - 1
      - 0
      - 0
      across_rows:
      - 0
      - 0
      - 1
      position_m:
      - 50
      - 0
      - 3
  antennas: 6
  power_dbm: 5
  noise_dbm: -80
  irs_shape:
  - 2
  - 3
  ap_position_m:
  - 0
  - 0
  - 0
amplitude:
  name: unit
method:
  name: zosga
  tune: null
  step_size: null
  smoothing: null
  directions: 1
  decay: 0.9972
  decay_steps: ${seed}
  output: last
