# For a plant on which many scenarios are infeasible, or whose corners are hard.
defaults:
  - trajectories
  - _self_

scenarios: 320
