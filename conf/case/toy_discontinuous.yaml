# @package _global_
defaults:
  - override /plant: toy_discontinuous
  - override /dataset: static_map
