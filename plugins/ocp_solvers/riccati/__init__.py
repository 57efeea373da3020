"""Differential dynamic programming in C: Newton steps by a Riccati recursion."""
