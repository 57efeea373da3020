name: fatrop
degree: 4
tolerance: 1.0e-8
max_iterations: 200
