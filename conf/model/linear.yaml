# @package _global_
model:
  name: linear
  refinements: 3
window:
  length: 2
