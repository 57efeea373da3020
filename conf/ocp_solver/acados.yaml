name: acados
degree: 4
tolerance: 1.0e-6
max_iterations: 200
penalty: 1.0e+4
