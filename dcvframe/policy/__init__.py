"""`OnlineSolver`, and one control step in NumPy and in C, with its storage."""
