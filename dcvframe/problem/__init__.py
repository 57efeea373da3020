"""What is to be controlled: the plant, its scenarios and its simulation."""
