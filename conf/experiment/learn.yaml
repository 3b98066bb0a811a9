# @package _global_
confidence: 0.95
study:
  name: learn
  data: ???  # a file with the columns state, action, reward, next_state, and perhaps terminated
  beta: ???
  policy: null  # one to evaluate: {state:action}, {state:{action:probability}}, or a file
  start: null  # {state:weight}, or a file
  reward_range: null  # [least,most]
  value_range: null  # [least,most]
  feasible: null  # logged, or a list of actions, or a list for each state
