"""Long tables, where a column says which channel each row is for."""

import unicodedata
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from netsid.arrays import Floats, Ints
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.strings import encode
from netsid.reading.context import Context
from netsid.reading.table import Table


@dataclass
class Tags:
    """Each row's tag as an index into `names`, or -1."""

    columns: list[int]
    codes: Ints
    names: list[str]

    @cached_property
    def rows(self) -> list[Ints]:
        """The rows of each tag."""
        order = np.argsort(self.codes, kind="stable")
        return np.split(order, np.searchsorted(self.codes[order], np.arange(len(self.names))))[1:]

    def refined(self, other: "Tags") -> "Tags":
        """Split further by another column."""
        width = len(other.names) + 1
        pairs, first, codes = np.unique(
            (self.codes + 1) * width + other.codes + 1, return_index=True, return_inverse=True
        )
        order = np.argsort(first)
        own, others = ["", *self.names], ["", *other.names]
        names = [".".join(filter(None, (own[p // width], others[p % width]))) for p in pairs[order].tolist()]
        return _distinct(self.columns + other.columns, np.argsort(order)[codes], names)


def find_tags(table: Table, seconds: Floats, taken: set[int], context: Context) -> Tags | None:
    """The tags of a long table; None for a wide one. `taken` are the columns with times."""
    options = context.options
    if options.tag_column == "none":
        return None
    if options.tag_column:
        first, *rest = (_tags(table, column) for column in table.find(options.tag_column, "tag_column"))
        for other in rest:
            first = first.refined(other)
        return first
    free = [column for column in range(len(table.names)) if column not in taken]
    labels = [
        column
        for column in free
        if column in table.text
        and words.quality_of(table.names[column]) is None
        and not words.is_unit_name(table.names[column])
        and not words.is_value_name(table.names[column])
    ]
    if not labels:
        return None
    labels.sort(key=lambda column: not words.is_tag_name(table.names[column]))
    numbers = [at for at in free if at not in table.text and words.quality_of(table.names[at]) is None]
    has_value = bool(options.value_column) or any(words.is_value_name(table.names[at]) for at in numbers)
    timed = ~np.isnan(seconds)
    rows = int(np.count_nonzero(timed))
    steps = np.diff(np.sort(seconds[timed]))
    is_uneven = len(steps) > 2 and np.quantile(steps, 0.75) > 1.2 * np.quantile(steps, 0.25)

    tags = Tags([], np.zeros(len(table), dtype=np.int64), [""])
    constant = None
    for column in labels:
        own = _tags(table, column)
        is_named = words.is_tag_name(table.names[column]) and (has_value or len(numbers) == 1)
        distinct = len(np.unique(own.codes[timed]))
        if distinct == 1 and is_named and has_value and own.names:
            constant = constant or own
        if distinct < 2 or distinct > 0.7 * rows or np.mean(own.codes[timed] < 0) > 0.3:
            continue
        split = tags.refined(own)
        if len(np.unique(split.codes[timed])) == len(np.unique(tags.codes[timed])):
            continue
        before, after = (_disorder(both.codes[timed], seconds[timed]) for both in (tags, split))
        untangles = before - after > max(0.2 * rows, 1) or (
            has_value and after < before and after <= 0.02 * rows
        )
        # Tags logged at different instants leave no two rows with one time. Then the names must tell, or
        # labels that take turns at uneven times: a column for the operating mode has neither.
        alternates = np.mean(np.diff(own.codes[timed]) != 0) > 0.5
        hints = is_named + has_value + bool(alternates)
        if untangles or (
            not tags.columns and (hints >= 2 or (alternates and is_uneven and len(numbers) == 1))
        ):
            tags = split
    return tags if tags.columns else constant


def _tags(table: Table, column: int) -> Tags:
    if column in table.text:
        codes, names = encode(table.text[column])
    else:
        numbers, codes = np.unique(table.values[:, column], return_inverse=True)
        names = [f"{number:.15g}" if np.isfinite(number) else "" for number in numbers.tolist()]
    return _distinct([column], codes, [_spelled_alike(name) for name in names])


def _spelled_alike(name: str) -> str:
    """Spellings that look the same are one tag."""
    return unicodedata.normalize("NFC", name).replace("\0", "").replace("\xa0", " ")


def _distinct(columns: list[int], codes: Ints, names: list[str]) -> Tags:
    index = {name: at for at, name in enumerate(dict.fromkeys(filter(None, names)))}
    renumbered = np.array([index.get(name, -1) for name in names] + [-1], dtype=np.int64)
    return Tags(columns, renumbered[codes], list(index))


def _disorder(codes: Ints, seconds: Floats) -> int:
    """How often, within a tag, time repeats or turns around."""
    order = np.argsort(codes, kind="stable")
    steps = np.diff(seconds[order])[np.diff(codes[order]) == 0]
    ranked = np.lexsort((seconds, codes))
    repeats = np.count_nonzero((np.diff(seconds[ranked]) == 0) & (np.diff(codes[ranked]) == 0))
    return int(repeats + min(np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)))
