# @package _global_
defaults:
  - override /plant: luus

refinement:
  target_gap: 0.002
