"""A plant as people write it: JSON, YAML, or a table with a row for each subsystem."""
