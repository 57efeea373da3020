"""Models from other libraries, read as the arguments of a `Plant`."""
