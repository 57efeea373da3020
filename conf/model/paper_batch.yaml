# The paper's case 2: two layers of ten, Adam. It states no number of epochs or learning rate.
defaults:
  - paper_reactors
  - _self_

activation: relu
optimizer: adam
epochs: 1000
