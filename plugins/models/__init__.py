"""Built-in DCV models."""
