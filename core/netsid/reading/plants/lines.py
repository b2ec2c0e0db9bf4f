"""What YAML and tables share: several names in one entry, and errors that name their line."""

import re

from netsid.errors import InputError

_ENCLOSED = re.compile(r""""[^"]*"|\([^()]*\)|\[[^\[\]]*\]""")


def split_names(cell: str) -> list[str]:
    """At line breaks, or else semicolons, bars or commas. Those within brackets or quotes are in a name."""
    cell = cell.strip()
    if re.fullmatch(r"\[[^\[\]]*\]", cell):  # a list as Python and JSON write it
        cell = re.sub(r"'([^']*)'", r'"\1"', cell[1:-1])
    bare = _ENCLOSED.sub(lambda match: "_" * len(match[0]), cell)
    mark = next((mark for mark in "\n;|" if mark in bare), ",")
    parts = (cell[part.start() : part.end()] for part in re.finditer(f"[^{mark}]+", bare))
    names = (re.sub(r'^"(.*)"$', r"\1", part.strip().rstrip(",;").strip()) for part in parts)
    return [name for name in names if name.strip("-\u2013\u2014")]


def invalid_line(line: int, fault: str) -> InputError:
    return InputError("invalid-plant", f"Line {line:,} of the plant {fault}")
