"""`DCVModel`, training, refinement and tuning in closed loop."""
