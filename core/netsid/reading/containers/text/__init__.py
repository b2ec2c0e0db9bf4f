"""Delimited text, in the order of the work: decoding, rows, header, layout, delimited."""
