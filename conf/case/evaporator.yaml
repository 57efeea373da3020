# @package _global_
defaults:
  - override /plant: evaporator
