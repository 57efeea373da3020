# @package _global_
defaults:
  - override /plant: toy_multivalued
  - override /dataset: static_map

dataset:
  scenarios: 250  # two branches each
