model:
  _target_: tests.release_3.models.growth
solver:
  _target_: faithful_sa.Newton
oracle:
  biased: false
  batch: 1
  stratified: false
methods: {}
study: null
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
figures: true
checkpoint_seconds: 60.0
resume: null
