name: fatrop
degree: 4  # Radau collocation points in each interval; two, if they prove enough
tolerance: 1.0e-8
max_iterations: 200
