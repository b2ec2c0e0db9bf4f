"""Which channels belong to which subsystem, and who neighbors whom."""
