# @package _global_
defaults:
  - override /plant: luus

name: luus_two_modes
plant:
  x1_initial: [0.08, 0.10]
  x2_initial: [0.06, 0.10]
dataset:
  local_share: 0.3125  # 5 in 16
