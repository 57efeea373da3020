# @package _global_
defaults:
  - override /plant: toy_multivalued
  - override /dataset: two_branches
