# @package _global_
defaults:
  - override /plant: heat_pump
