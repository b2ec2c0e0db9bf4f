"""Loading a tile with its halo, and stitching the tiles' matrices into one model."""
