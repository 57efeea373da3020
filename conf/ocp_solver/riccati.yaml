name: riccati
tolerance: 1.0e-8
max_iterations: 500
