"""What to say about a channel that a dataset lacks."""

import re
import unicodedata
from collections.abc import Sequence

_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")


def channel_hint(name: str, available: Sequence[str], wanted: Sequence[str]) -> str:
    """Offers only another spelling of the same name: `temp2` is no stand-in for `temp3`."""
    taken, own = set(wanted), _words(name)
    digits = re.sub(r"\D", "", name)
    likely = (other for other in available if other not in taken and digits in re.sub(r"\D", "", other))
    for other in likely:
        # "Power (left)" is not "Power (right)".
        if len({_unit(name), _unit(other)} - {""}) < 2 and _is_misspelling(own, _words(other)):
            return f"Did you mean {other!r}?"
    shown = ", ".join(map(repr, available[:8])) + (" and more" if len(available) > 8 else "")
    return f"If it is in another file, add that one too. The channels here are {shown}."


def _unit(name: str) -> str:
    found = _UNIT.search(name)
    return found[1].casefold() if found else ""


def _words(name: str) -> list[str]:
    """Without case, accents, punctuation and a unit at the end."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", name))
    letters = "".join(own for own in unicodedata.normalize("NFKD", name) if not unicodedata.combining(own))
    return re.findall(r"\d+|[^\W\d_]+", letters.casefold())


def _is_misspelling(first: list[str], second: list[str]) -> bool:
    if "".join(first) == "".join(second):
        return list(filter(str.isdigit, first)) == list(filter(str.isdigit, second))
    if len(first) != len(second):
        return False
    different = [pair for pair in zip(first, second, strict=True) if pair[0] != pair[1]]
    return (
        len(different) == 1 and "".join(different[0]).isalpha() and _is_slip(*sorted(different[0], key=len))
    )


def _is_slip(short: str, long: str) -> bool:
    """One letter doubled, dropped, swapped or, within the word, wrong. A first or last may be an index."""
    at = next(
        (at for at, pair in enumerate(zip(short, long, strict=False)) if pair[0] != pair[1]), len(short)
    )
    if len(long) == len(short) + 1 and short[at:] == long[at + 1 :]:
        return long[at] == long[at - 1 : at] or (len(long) > 3 and 0 < at < len(short))
    is_swap = short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
    is_wrong = 0 < at < len(short) - 1 and short[at + 1 :] == long[at + 1 :]
    return len(short) == len(long) > 3 and (is_swap or is_wrong)
