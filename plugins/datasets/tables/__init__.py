"""Datasets from the tables that people keep, and back."""
