name: slsqp
max_iterations: 100
