# @package _global_
defaults:
  - override /plant: cstr
  - override /dataset: dense

refinement:
  target_gap: 0.002
