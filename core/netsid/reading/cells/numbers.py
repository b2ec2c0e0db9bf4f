"""Numbers as people and programs spell them."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netsid.arrays import Floats
from netsid.reading.cells.strings import Strings, encode, tidy
from netsid.reading.cells.vocabulary import BOOLEANS, is_good, plain, split_status

LOST = np.inf
"""In a table, NaN is an empty cell, where nothing was logged. This is a cell that says its value is bad."""

_DECORATED = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])? ?[$€£]?(?P<digits>[0-9][0-9.,' ]*?|[.,][0-9]+)"
    r"(?:[eEdD](?P<exponent>[+-]?[0-9]{1,4}))?(?P<minus>-)?"
    r"(?: ?(?P<unit>[%°$€£][A-Za-z]{0,2}|[^\W\d_][^\W\d]{0,5}[23]?(?:/[^\W\d]{1,4}[23]?)?))?(?(open)\))"
)
_SPELLING = {
    mark: re.compile(
        rf"([0-9]*|[1-9][0-9]{{0,2}}(?P<group>[{other}' ])[0-9]{{3}}((?P=group)[0-9]{{3}})*)([{mark}][0-9]*)?"
    )
    for mark, other in (".,", ",.")
}
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")


class Number(NamedTuple):
    """A cell's value for each decimal mark under which it has one."""

    values: dict[str, float]
    unit: str | None

    @property
    def mark(self) -> str | None:
        """The decimal mark that the cell proves."""
        return next(iter(self.values)) if len(self.values) == 1 else None

    @property
    def is_ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def parse_number(cell: str) -> Number | None:
    """Read signs, thousands separators, exponents and a unit; None if the cell is no number."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    if "{" in text and (parts := split_status(text))[1] and is_good(parts[1]):
        text = parts[0]
    match = _DECORATED.fullmatch(text.strip()) if len(text) < 400 else None
    if match is None:
        return None
    sign = "-" if match["sign"] == "-" or match["open"] or match["minus"] else ""
    values = {}
    for mark, spelling in _SPELLING.items():
        if (spelled := spelling.fullmatch(match["digits"])) and not (spelled["group"] and match["exponent"]):
            digits = match["digits"].replace(spelled["group"] or " ", "").replace(mark, ".")
            values[mark] = float(f"{sign}{digits}e{match['exponent'] or 0}")
    return Number(values, match["unit"]) if values else None


@dataclass
class Cells:
    """A column of text, parsed as far as it can be before its decimal mark is known."""

    values: Floats
    rest: np.ndarray
    """Rows that are not plain numbers, and for each its index in `spellings`."""
    codes: np.ndarray
    spellings: list[str]
    numbers: list[Number | None]
    marks: set[str]
    has_small_integers: bool

    @classmethod
    def parse(cls, text: Strings) -> "Cells":
        text = tidy(text)
        values, marks = np.full(len(text), np.nan), set()
        integers = _matches(text, r"^[+-]?[0-9]+$")
        done = integers.copy()
        doubtful = _matches(text, r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$")
        for mark in ".,":
            pattern = rf"^[+-]?([0-9]+[{mark}][0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]{{1,3}})?$"
            if (certain := _matches(text, pattern) & ~doubtful).any():
                marks.add(mark)
                done |= certain
        values[done] = pc.replace_substring(text.filter(done), ",", ".").cast(pa.float64()).to_numpy()
        rest = ~done & np.asarray(text.is_valid())
        codes, spellings = encode(text.filter(rest))
        numbers = [parse_number(spelling) for spelling in spellings]
        marks.update(number.mark for number in numbers if number and number.mark)
        small = bool((np.abs(values[integers]) < 1000).any())
        return cls(values, np.flatnonzero(rest), codes, spellings, numbers, marks, small)

    @property
    def ambiguous(self) -> str | None:
        """A cell whose value depends on the decimal mark."""
        pairs = zip(self.spellings, self.numbers, strict=True)
        return next((spelling for spelling, number in pairs if number and number.is_ambiguous), None)

    def common_unit(self) -> str | None:
        """The unit typed beside most numbers, if there is just one."""
        units: Counter[str] = Counter()
        for number, times in zip(self.numbers, np.bincount(self.codes).tolist(), strict=True):
            if number and number.unit:
                units[number.unit] += times
        bare = np.count_nonzero(~np.isnan(self.values))
        return next(iter(units)) if len(units) == 1 and units.total() > bare else None

    def resolve(self, mark: str, unit: str | None = None) -> tuple[Floats, Counter[str]]:
        """The values, and a count of the words that stood in place of one."""
        words: Counter[str] = Counter()
        readings = np.empty(len(self.spellings))
        for index, times in enumerate(np.bincount(self.codes).tolist()):
            number, spelling = self.numbers[index], self.spellings[index]
            if number and number.unit in (None, unit):
                readings[index] = number.values[number.mark or mark]
            else:
                readings[index] = BOOLEANS.get(plain(spelling), LOST)
                if readings[index] == LOST:
                    words[spelling] = times
        self.values[self.rest] = readings[self.codes]
        return self.values, words


def _matches(text: Strings, pattern: str) -> np.ndarray:
    return np.array(pc.match_substring_regex(text, pattern).fill_null(False))
