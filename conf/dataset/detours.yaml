# For a plant whose optima all follow one curve, so that perturbed ones teach more than scenarios do.
defaults:
  - trajectories
  - _self_

scenarios: 16
perturbations: 24
