# @package _global_
defaults:
  - override /plant: motor
