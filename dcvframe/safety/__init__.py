"""Keeping constraints: the safety filter, the projection onto soft limits, and their design."""
