"""From measurements to a DCV's arguments: what both training and running need."""
