# @package _global_
# A planner's investment in many countries, by fit. Each country adds two states and one choice.
study:
  name: countries
  countries: 10
  irreversible: false
  beta: 0.99
  effort: 1.0
  paths: 200  # on which the Euler errors are measured
