"""The HTTP gateway. Nothing is imported here, since its subprocesses load no web framework."""
