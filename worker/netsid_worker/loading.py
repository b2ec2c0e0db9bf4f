"""A quicker start for netsid's own processes."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def for_good() -> Iterator[None]:
    """Around imports and other work whose objects last as long as the process.

    The collector would look through them again and again: while they are made, later, and at the exit.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
