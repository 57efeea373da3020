# @package _global_
defaults:
  - override /plant: room
  - override /ocp_solver: slsqp
  - override /dataset: plain
  - override /model: polynomial
  - override /online_solver: brent
  - override /baseline: none

refinement: {scenarios: 4}
evaluation: {scenarios: 4, starts: 1, stress: false}
