"""Tapes: a computation as plain data, traced from NumPy code, from which `codegen` writes code."""
