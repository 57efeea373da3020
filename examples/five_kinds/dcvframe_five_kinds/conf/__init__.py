"""Hydra groups: one folder a group, and one YAML file a choice."""
