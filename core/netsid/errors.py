"""Everything netsid raises on purpose."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any


class NetsidError(Exception):
    """Base of the tree. `code` is stable; `message` names the place, the cause and the remedy."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class InputError(NetsidError, ValueError):
    """A file, plant, option or array cannot be used as given."""


class LimitError(InputError):
    """The input is larger than a configured limit."""


class IdentificationError(NetsidError):
    """The request was well formed, but the data support no model."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name nearest to a wrong one, or lists the first few."""
    folded = {candidate.casefold(): candidate for candidate in valid}
    wanted = name.casefold()[:200]
    # difflib is slow on very many names; those that share the longest start are the likely ones.
    pool = list(folded)
    for length in range(1, len(wanted) + 1):
        if len(pool) <= 2000:
            break
        pool = [candidate for candidate in pool if candidate.startswith(wanted[:length])] or pool[:2000]
    if close := difflib.get_close_matches(wanted, pool[:2000], n=1, cutoff=0.5):
        return f"Did you mean {folded[close[0]]!r}?"
    shown = ", ".join(repr(candidate) for candidate in list(folded.values())[:8])
    return f"Valid names are {shown}{', ...' if len(folded) > 8 else ''}." if folded else "There are none."


def optional(package: str, purpose: str) -> Any:
    """A package that netsid works without."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise NetsidError(
            "missing-package",
            f"{purpose} needs the package {package}. Install it with: pip install {package}",
        ) from None
