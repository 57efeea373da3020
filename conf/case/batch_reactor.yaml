# @package _global_
defaults:
  - override /plant: batch_reactor

evaluation:
  scenarios: 10
  sampling: grid
# Every k follows the same curve, so detours teach more than further scenarios do.
dataset:
  scenarios: 16
  perturbations: 24
refinement:
  scenarios: 8
