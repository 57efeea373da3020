"""`OCPSolver`, and what is done for every solver: guesses, multistart and accuracy."""
