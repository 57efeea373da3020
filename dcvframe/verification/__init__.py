"""What the closed loop shows without an optimum: many runs, the worst, long ones, tolerances."""
