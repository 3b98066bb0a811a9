model:
  _target_: tests.release_4.models.line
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
  name: method_of_moments
  observed: observed.csv
  covariance: V.csv
  weights: optimal
  bounds: {}
  max_iterations: 500
  start:
    intercept: 0.5
    slope: 0.5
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
