# @package _global_
model:
  name: linear
  refinements: 3  # rounds of the search for the PI gains, each with half the step
window:
  length: 2
