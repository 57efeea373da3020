# @package _global_
name: ${dcvframe.stem:${plant.path}}
plant:
  name: file
  path: plant.py
  settings: null
