# @package _global_
defaults:
  - override /plant: load_step
