name: trajectories
scenarios: 128
sampling: sobol   # random, sobol or grid
starts: 4         # initial guesses to try; those that add nothing on the first scenarios are dropped
local_share: 0.0  # share of scenarios that give their best local optimum, not the global one
perturbations: 2  # detours from each trajectory, each solved again from where it leads
tail: 0.3         # share dropped from the end of a trajectory on an infinite horizon
