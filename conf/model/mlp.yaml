# The network and its training are as in explicit.yaml.
defaults:
  - explicit
  - _self_

name: mlp
loss: contrastive
shortcut: true
tau: 1.0
points: 2
radius: null
branches: null
