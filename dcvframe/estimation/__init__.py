"""The state estimator: an extended Kalman filter, and its design."""
