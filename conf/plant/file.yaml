# @package _global_
name: ${dcvframe.stem:${plant.path}}
plant:
  name: file
  path: plant.py  # defines `plant`: a Plant, or a function that gives one
  settings: null  # that function's arguments, as in {area: 2.5}
