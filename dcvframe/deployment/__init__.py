"""A policy in the forms that other tools run: C source, a Python package and an FMU."""
