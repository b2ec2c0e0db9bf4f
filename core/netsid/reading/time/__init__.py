"""Columns to a grid: find the time, read it, order the rows, and place the samples."""
