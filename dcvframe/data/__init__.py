"""`DatasetBuilder`, the recordings that it gives, and their samples."""
