"""Closed-loop runs on held-out scenarios, and the figures drawn from them."""
