"""Choosing sensors by their loss in closed loop."""
