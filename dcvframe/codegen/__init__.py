"""Code from tapes: C, C that also gives a gradient, and Python; and running that code."""
