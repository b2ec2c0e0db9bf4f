"""Numbers as people and programs spell them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from netsid.arrays import Floats
from netsid.errors import InputError
from netsid.reading.table import LOST, Context, Strings, Table, quote
from netsid.reading.vocabulary import BOOLEANS, is_missing_word, is_value_name, plain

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


def tidy(text: Strings) -> Strings:
    """Cells without the blanks around them; null where nothing is left."""
    trimmed = pc.utf8_trim(text, ' \t\r\n\0"\u00a0\u202f\u3000\ufeff')
    return pc.if_else(pc.equal(trimmed, ""), pa.scalar(None, trimmed.type), trimmed)


def encode(text: Strings) -> tuple[np.ndarray, list[str]]:
    """The distinct cells in order of appearance, and each row's index among them (-1 for an empty cell)."""
    distinct = pc.unique(text).drop_null()
    codes = pc.index_in(text, value_set=distinct).fill_null(-1)
    return np.asarray(codes.to_numpy(zero_copy_only=False)), distinct.to_pylist()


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


def convert_columns(table: Table, columns: Sequence[int], context: Context) -> None:
    """Turn those of these text columns that hold numbers, or only words for missing ones, into numbers."""
    parsed = {column: Cells.parse(table.text[column]) for column in columns}
    # The values of a long table may be words for some tags.
    parsed = {at: own for at, own in parsed.items() if is_value_name(table.names[at]) or _holds_numbers(own)}
    table.decimals.update(*(cells.marks for cells in parsed.values()))
    for column, cells in parsed.items():
        unit = cells.common_unit()
        mark = _decimal_mark(cells, table, column, context) if cells.ambiguous else "."
        table.values[:, column], table.words[column] = cells.resolve(mark, unit)
        table.units[column] = table.units[column] or unit
        del table.text[column]
    if len(table.decimals) == 1:
        context.facts.setdefault("decimal", next(iter(table.decimals)))


def _holds_numbers(cells: Cells) -> bool:
    """A channel may be mostly "Shutdown", but a column of remarks with the odd number in it is none."""
    unit, unknown = cells.common_unit(), []
    numbers = len(cells.values) - np.count_nonzero(np.isnan(cells.values))
    booleans = 0
    counts = np.bincount(cells.codes).tolist()
    for spelling, number, times in zip(cells.spellings, cells.numbers, counts, strict=True):
        if number and number.unit in (None, unit):
            numbers += times
        elif plain(spelling) in BOOLEANS:
            booleans += times
        elif not is_missing_word(spelling):
            unknown.append(times)
    if not numbers:
        return sum(unknown) <= 0.1 * booleans
    return bool(numbers >= sum(unknown) or (len(unknown) <= 3 and numbers > 1))


def _decimal_mark(cells: Cells, table: Table, column: int, context: Context) -> str:
    """The mark for cells such as 1,234: as told, as the column or else the file proves, or as is usual."""
    if given := context.options.decimal:
        if cells.marks and given not in cells.marks:
            context.note(
                "decimal-assumed",
                f"Column {table.name(column)!r} holds {quote(cells.ambiguous or '')}, which was read with "
                f"the decimal mark {given!r} as set, though other cells there use the other mark. Check "
                "decimal, or leave it out.",
                "warning",
            )
        return given
    if len(cells.marks) == 1:
        return next(iter(cells.marks))
    example, separator = cells.ambiguous or "", context.facts.get("separator")
    written = "," if "," in example else "."
    doubt = f"Column {table.name(column)!r} holds {quote(example)}, where {written!r} may"
    if not cells.marks and len(table.decimals) == 1:
        mark = next(iter(table.decimals))
        if mark == written:
            return mark
    elif not cells.marks and written == "." and separator != ";" and not cells.has_small_integers:
        return "."
    elif not cells.marks and separator == ";" and not cells.has_small_integers:
        mark = written
    else:
        raise InputError(
            "ambiguous-decimal",
            f"{doubt} be the decimal mark or separate thousands. Set decimal to '.' or ','.",
        )
    context.note(
        "decimal-assumed",
        f"{doubt} mean two things. The decimal mark was taken to be {mark!r}; if it is not, set decimal.",
        "warning",
    )
    return mark


def spell(value: object) -> str | None:
    """A typed value as a cell of text that can be read in only one way."""
    if isinstance(value, float | np.floating):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(float(value)))
    return None if value is None else str(value).encode(errors="replace").decode()
