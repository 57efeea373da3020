# @package _global_
defaults:
  - override /plant: cstr

refinement:
  target_gap: 0.002
