# @package _global_
defaults:
  - override /plant: signals
  - override /dataset: table

name: table
