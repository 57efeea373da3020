"""A policy in the forms that other tools run: C source, and an FMU."""
