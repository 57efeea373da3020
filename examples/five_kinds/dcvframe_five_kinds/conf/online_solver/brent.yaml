name: brent
tolerance: 1.0e-10
