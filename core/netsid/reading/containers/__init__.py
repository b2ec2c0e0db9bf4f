"""Bytes to cells: each file format gives a `Table`."""
