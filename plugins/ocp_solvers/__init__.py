"""Built-in optimal control solvers."""
