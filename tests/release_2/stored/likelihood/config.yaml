model:
  _target_: faithful_sa.models.examples.bus_engine
  rc: 10.0
  theta: 2.3
  states: 2
  beta: 0.9999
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
oracle:
  biased: false
  batch: 1
  stratified: false
methods: {}
study:
  name: maximum_likelihood
  data: panel.csv
  start:
    rc: 5.0
    theta: 1.0
  bounds: {}
  covariance: null
  cluster: null
  max_iterations: 500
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
tensorboard: false
figures: false
checkpoint_seconds: 60.0
resume: null
