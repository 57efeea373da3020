name: trajectories
scenarios: null
sampling: sobol
starts: 4
local_share: 0.0
perturbations: 2
tail: 0.3
