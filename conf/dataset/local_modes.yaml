# As data from a solver without multistart would be: some scenarios give a local optimum.
defaults:
  - trajectories
  - _self_

local_share: 0.3125  # 5 in 16
