name: grid
points: 16
tolerance: 1.0e-9
max_iterations: 50
