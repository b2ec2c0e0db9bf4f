"""Improving a model by minimizing its error."""
