# @package _global_
defaults:
  - override /plant: batch_reactor
  - override /dataset: detours

evaluation:
  scenarios: 10
  sampling: grid
refinement:
  scenarios: 8
