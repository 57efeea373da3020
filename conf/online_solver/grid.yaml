name: grid
points: 129  # in all, shared among the inputs
tolerance: 1.0e-9
max_iterations: 50
