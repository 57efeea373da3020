name: explicit
hidden: [16, 16]     # the width of each hidden layer
activation: tanh     # tanh, softplus or relu
optimizer: lm        # lm (Levenberg-Marquardt) or adam
epochs: 80           # for lm, an epoch is one iteration
tolerance: 5.0e-5    # stop once the scaled training and validation errors (RMS) are below this
learning_rate: 0.01  # adam only; falls to zero along a cosine
batch_size: 1024     # adam only
samples: 3000        # how many to keep after thinning; first steps are always kept
validation: 0.1      # share of scenarios held out to pick the best epoch
saturation: true     # treat an input on its bound as an inequality
