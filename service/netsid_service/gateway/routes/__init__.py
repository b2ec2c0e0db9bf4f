"""A module for each resource (datasets, jobs, models, health), and what their routes share."""
