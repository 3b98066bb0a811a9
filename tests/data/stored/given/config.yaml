model:
  _target_: faithful_sa.models.HeterogeneousBeliefs.from_ar1
  rho:
  - 0.1
  - 0.1
  nu:
  - 0.015
  - 0.01
  beta: 0.95
  points: 100
  width: 3.0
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
  name: learn
  data: log.csv
  beta: 1
  policy:
    ill:
      safe: 0.5
      bold: 0.5
    frail: safe
  start:
    ill: 1
  reward_range: null
  value_range:
  - 0
  - 1
  feasible: null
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
tensorboard: false
figures: false
checkpoint_seconds: 60.0
resume: null
