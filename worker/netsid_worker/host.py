"""Other programs' variables, which must not override netsid's settings."""

import os

# Libraries read these behind our back, and some prefer them to what they are told: obstore the first,
# Celery the second, its process pool the third, and the Prometheus client the last.
_FOREIGN = ("AWS_", "CELERY_", "DJANGO_", "PROMETHEUS_MULTIPROC_DIR")


def drop_foreign_variables() -> None:
    """Remove from this process the variables that would override netsid's settings."""
    for name in [name for name in os.environ if name.upper().startswith(_FOREIGN)]:
        del os.environ[name]
