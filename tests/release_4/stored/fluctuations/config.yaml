model:
  _target_: tests.release_4.models.labour_market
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
study:
  name: equilibrium
  given: {}
  start: {}
  shocks: {}
  fluctuations:
    Z:
      size: 0.02
      persistence: 0.6
  periods: 40
  linear: false
data: null
cluster: null
seed: 0
steps: 20000
replicas: 16
confidence: null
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
