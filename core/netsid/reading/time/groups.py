"""Tables with several time columns, each for the channels beside it."""

import re

import numpy as np

from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import parse_stamps
from netsid.reading.table import Table
from netsid.reading.time.clocks import stated_unit
from netsid.reading.time.numbers import as_dates, unevenness

_LEADING = 10
"""The first time is among these columns, so the names of a very wide table need not all be looked at."""


def find_groups(table: Table, stamped: list[int]) -> list[list[int]]:
    """The columns of each time, from left to right; empty if the table has just one."""
    width = len(table.names)
    if len(stamped) > 1 and sorted(stamped) == list(range(0, width - 1, 2)):
        return [[column] for column in sorted(stamped)]
    if all(words.time_stem(name) is None for name in table.names[:_LEADING]):
        return []
    stems = {}
    for column, name in enumerate(table.names):
        if words.time_stem(name) is not None:
            after = table.names[column + 1] if column + 1 < width else ""
            stems[column] = words.time_stem(name, "" if words.time_stem(after) else after) or frozenset()
    if len(stems) < 2:
        return []
    runs: list[list[int]] = []
    for column in (at for at in stems if at in stamped or _counts_time(table, at)):
        if runs and runs[-1][-1] == column - 1:
            runs[-1].append(column)
        else:
            runs.append([column])

    groups = [
        run
        for run in runs
        if len(run) == len(runs[0]) and _is_kin(table, runs[0][0], run[0], stems[runs[0][0]], stems[run[0]])
    ]
    if len(groups) < 2 or (len(groups[0]) > 1 and not _is_date_and_clock(table, groups[0])):
        return []
    taken = {column for group in groups for column in group}
    values = [at for at in range(width) if at not in taken and at not in table.text]
    return groups if values and len(set(owners(groups, values))) == len(groups) else []


def owners(groups: list[list[int]], columns: list[int]) -> list[int]:
    """Each column's group: the time before it, or the one after it in a table that ends with a time."""
    is_time_first = columns[-1] > groups[-1][0]
    found = np.searchsorted([group[0] for group in groups], columns) - is_time_first
    return [int(group) for group in np.maximum(found, 0)]


def are_copies(table: Table, groups: list[list[int]]) -> bool:
    """Whether the groups all have the same times."""

    def is_same(first: int, second: int) -> bool:
        if first in table.text or second in table.text:
            return (
                first in table.text and second in table.text and table.text[first].equals(table.text[second])
            )
        return np.array_equal(table.values[:, first], table.values[:, second], equal_nan=True)

    return all(is_same(*pair) for group in groups[1:] for pair in zip(groups[0], group, strict=True))


def _is_kin(table: Table, first: int, other: int, *stems: frozenset[str]) -> bool:
    """Whether a column is a time as the first is. Hours of running also rise, but are named otherwise."""
    names = table.names[first], table.names[other]
    if len({stated_unit(table, first), stated_unit(table, other)} - {None}) > 1:
        return False
    if not any(stems):  # t1 and t2, but not t and hour
        return len({re.sub(r"[\W\d_]", "", name) for name in names}) == 1
    if stems[0] == stems[1] or all(map(words.names_a_source, stems)):
        return True
    if table.text.keys() & {first, other} or not all(map(words.is_time_name, names)):
        return False
    # "time" and "timestamp" are one clock if they keep pace, in whatever units.
    values = [own[~np.isnan(own)] for own in map(table.numbers, (first, other))]
    steps = [np.median(np.diff(own)) for own in values]
    units = np.array(list(words.SECONDS.values()))
    is_dated = any(as_dates(own, "") for own in values)
    return not is_dated and not np.isclose(steps[0] / steps[1], units / units[:, None], 0.02, 0).any()


def _counts_time(table: Table, column: int) -> bool:
    if column in table.text:
        return False
    values = table.numbers(column)
    steps = np.diff(values[~np.isnan(values)])
    if not len(steps) or max(np.mean(steps > 0), np.mean(steps < 0)) < 0.9:
        return False
    name = table.names[column]  # t1 may be a temperature
    return words.hints_at_time(name) or words.may_be_time_name(name) or unevenness(values) < 0.1


def _is_date_and_clock(table: Table, columns: list[int]) -> bool:
    if len(columns) != 2 or not table.text.keys() >= set(columns):
        return False
    return sum(bool(parse_stamps(table.text[at][:50]).days) for at in columns) == 1
