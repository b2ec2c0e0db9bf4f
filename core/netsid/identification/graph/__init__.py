"""Who drives whom: screen all pairs, weigh a short list for each subsystem, and drop second neighbors."""
