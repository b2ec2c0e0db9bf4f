"""How far a model can be trusted: held-out scores and findings."""
