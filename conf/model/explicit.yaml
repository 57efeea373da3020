name: explicit
hidden: [16, 16]
activation: tanh
optimizer: lm
epochs: 80
tolerance: 5.0e-5
learning_rate: 0.01
batch_size: 1024
samples: 3000
validation: 0.1
saturation: true
