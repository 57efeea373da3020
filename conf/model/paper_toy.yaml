# The paper's case 1: three layers of ten, Adam for 5,000 epochs, the local loss.
defaults:
  - paper_batch
  - _self_

hidden: [10, 10, 10]
loss: local
epochs: 5000
