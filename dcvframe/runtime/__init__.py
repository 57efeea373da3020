"""Run time: everything that a saved policy needs."""
