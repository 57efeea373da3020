# @package _global_
defaults:
  - override /plant: grade_transition
