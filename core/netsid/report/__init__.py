"""A model as people read it: its verdict in words, its table of gains, and the HTML page with both."""
