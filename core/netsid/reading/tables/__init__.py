"""Cells to columns: which hold measurements, which say whose they are, and which values are good."""
