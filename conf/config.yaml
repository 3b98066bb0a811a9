# The other keys, with their types and defaults: python -m faithful_sa.train --cfg job
defaults:
  - schema
  - model: hetero_beliefs
  - solver: root_sa
  - oracle: unbiased
  - override hydra/job_logging: stdout
  - _self_

hydra:
  # The microseconds keep apart runs that start in the same second.
  run:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: logs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
    subdir: ${hydra.job.num}
  # Hydra would write over an earlier run's config. The run writes its own config.yaml.
  output_subdir: null
  job:
    name: train
  help:
    app_name: python -m faithful_sa.train
  callbacks:
    hooks:
      _target_: faithful_sa.runs.hydra_hooks.Hooks
