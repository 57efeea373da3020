"""Models from a plant's recorded data."""
