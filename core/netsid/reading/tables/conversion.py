"""Columns of text into numbers, under one decimal mark."""

from collections.abc import Sequence

import numpy as np

from netsid.errors import InputError
from netsid.reading.cells.numbers import Cells
from netsid.reading.cells.vocabulary import BOOLEANS, is_missing_word, is_value_name, plain
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import quote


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
