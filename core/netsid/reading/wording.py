"""Names and numbers as they read in a message."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np


def listing(names: Iterable[object], most: int = 6) -> str:
    """The first few names, quoted, for a message."""
    shown = [quote(str(name)) for name in itertools.islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def quote(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def count(number: int | np.integer[Any], noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
