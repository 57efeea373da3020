# For a plant of one step: evenly spaced points, each with all of its branches.
defaults:
  - trajectories
  - _self_

scenarios: 500
sampling: grid
perturbations: 0
