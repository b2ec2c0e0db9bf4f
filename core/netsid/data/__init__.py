"""Signals on one time grid: datasets, and joining them."""
