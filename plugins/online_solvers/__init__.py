"""Built-in root finders."""
