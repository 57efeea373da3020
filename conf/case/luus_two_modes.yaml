# @package _global_
defaults:
  - override /plant: luus
  - override /dataset: local_modes

name: luus_two_modes
plant:
  x1_initial: [0.08, 0.10]
  x2_initial: [0.06, 0.10]
