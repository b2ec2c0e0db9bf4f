"""Putting a model to work on new records."""
