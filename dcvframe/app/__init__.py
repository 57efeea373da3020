"""The edge: configuration, the pipeline, tracking and the command line."""
