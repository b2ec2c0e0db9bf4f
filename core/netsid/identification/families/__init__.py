"""The kinds of model that a tile may get, each with its starting point and its prior."""
