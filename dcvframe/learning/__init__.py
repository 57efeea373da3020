"""`DCVModel`, training, refinement and the design of the safety filter."""
