"""The candidate models of a tile, and the choice among them."""
