# The network and its training are as in explicit.yaml.
defaults:
  - explicit
  - _self_

name: mlp
loss: contrastive  # contrastive or local
shortcut: true     # h = tau u + network, so that the network has only the law to learn
tau: 1.0           # the gain that the contrastive loss asks for
points: 2          # contrastive points for each sample and input
radius: null       # of their ball, in half input ranges; null keeps clear of other branches
