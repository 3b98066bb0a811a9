model:
  _target_: faithful_sa.economy.krusell_smith.economy
  points: 20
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
  shocks:
    Z:
      size: -0.01
      persistence: 0.5
  periods: 120
  linear: false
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
