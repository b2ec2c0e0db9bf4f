"""Which samples can be trusted, and what plain regressions tell about them."""
