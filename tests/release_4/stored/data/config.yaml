model:
  _target_: tests.release_4.models.Mean
  start:
    mean: 0.0
solver:
  _target_: faithful_sa.RootSA
  step_size: null
  a0: null
  burn_in: null
  restarts: null
  restart_steps: null
  restart_step_size: null
  level: null
  horizon: null
  gain: null
oracle:
  biased: false
  batch: 1
  stratified: false
methods: {}
study: null
data: rows.csv
cluster: null
seed: 0
steps: 20000
replicas: 16
confidence: 0.95
simultaneous: false
tol: null
max_steps: null
dtype: float64
engine: auto
threads: 1
memory_limit_gb: null
log_every: null
tensorboard: true
figures: false
checkpoint_seconds: 60.0
resume: null
