"""The loops over samples that every fit, simulation and check spends its time in."""
