# @package _global_
defaults:
  - override /model: savings
  - override /solver: newton
  - _self_

model:
  points: 150
  incomes: 100
