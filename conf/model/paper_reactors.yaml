# The paper's cases 3 and 4: two layers of ten, Levenberg-Marquardt, and Algorithm 2 unchanged.
# The paper states no radius, gain or number of points.
defaults:
  - mlp
  - _self_

hidden: [10, 10]
optimizer: lm
samples: 3000
shortcut: false
saturation: false
radius: 0.1
branches: 0
