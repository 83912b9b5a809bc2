app_name: zosga
header: ""
footer: ""
template: |
  zosga learns the setting of reflecting surfaces, in thousands of simulations at once.

  Usage: zosga [-m] [--config-dir DIR] [KEY=VALUE ...]

    zosga                                         adaptive ZoSGA on the paper's network, 5000 steps
    zosga method=zosga wmmse.init=matched         the paper's own run
    zosga method=response_fit steps=2000          choose from a group, or set any key below
    zosga 'scenario.irs_shape=[8,10]'             quote brackets for the shell
    zosga -m scenario.power_dbm=0,5,10            a sweep; compare it with zosga-report DIR
    zosga +experiment=fig3a                       the sweep behind a figure of the paper
    zosga resume=DIR steps=20000                  finish or extend a run
    zosga --config-dir my_conf scenario=mine      your own my_conf/scenario/mine.yaml
    zosga method=tts_ssco --help                  the keys of another choice
    zosga --check-gpu                             check and time your GPU, and print a report

  Runs go to outputs/ and sweeps to multirun/, or to hydra.run.dir=DIR and hydra.sweep.dir=DIR.
  Watch them with tensorboard --logdir DIR. --hydra-help lists Hydra's own flags.

  == Groups ==

  $APP_CONFIG_GROUPS
  == Keys ==

  $CONFIG
