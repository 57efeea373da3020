name: acados
degree: 4  # stages of the Radau integrator
tolerance: 1.0e-6
max_iterations: 200
penalty: 1.0e+4  # on a constraint's excess, in costs of one step; too low a value shows as infeasible
