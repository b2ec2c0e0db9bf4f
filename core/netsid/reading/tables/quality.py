"""Columns that say whether other columns' values are good."""

import re

import numpy as np

from netsid.arrays import Bools
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import LOST
from netsid.reading.cells.strings import encode
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing


def find_quality(table: Table, is_long: bool, context: Context) -> dict[int, int | None]:
    """Each quality column, and the one column that it speaks for, or None for all."""
    told = context.options.quality_column
    if told:
        return {} if told == "none" else dict.fromkeys(table.find(told, "quality_column"))
    found: dict[int, int | None] = {}
    for column, name in enumerate(table.names):
        start = words.quality_of(name)
        if start is None:
            if column in table.text and _holds_verdicts(table, column):
                found[column] = None
            continue
        verdicts = set(map(words.is_good, encode(table.text[column])[1])) if column in table.text else set()
        is_status = "status" in words.plain(name)
        # "Normal" next to "Heating" is the status of the plant, not of the values.
        says_so = verdicts == {False} or (
            True in verdicts and (verdicts != {True, None} or is_long or not is_status)
        )
        if not start:
            # In a wide table, numbers named "Quality" or "Status" may well be something measured.
            if says_so or (is_long and not (is_status and column in table.text)):
                found[column] = None
        elif says_so or (not is_status and _has_opc_codes(table, column)):
            near = (
                at for at in range(max(0, column - 3), column) if words.names_channel(start, table.names[at])
            )
            if (channel := next(near, None)) is not None:
                found[column] = channel
    if is_long and len(found) > 1:
        found = {at: of for at, of in found.items() if "status" not in words.plain(table.names[at])} or found
    general = [column for column, channel in found.items() if channel is None]
    if not is_long and len(general) > 1 and all(at and at - 1 not in table.text for at in general):
        found |= {column: column - 1 for column in general}  # value, status, value, status
    return found


def _holds_verdicts(table: Table, column: int) -> bool:
    """Under a vaguer name, a column must say both good and bad, and nothing else."""
    name = words.plain(table.names[column])
    if not re.fullmatch(r"(flags?|state|health|condition|zustand|status|quality)[ ._]?\d*", name):
        return False
    return set(map(words.is_good, encode(table.text[column])[1])) == {True, False}


def _has_opc_codes(table: Table, column: int) -> bool:
    codes = table.values[:, column]
    return (
        column not in table.text and bool((codes == 192).any()) and not (codes[np.isfinite(codes)] % 1).any()
    )


def apply_quality(
    table: Table, quality: dict[int, int | None], channels: list[int], is_long: bool, context: Context
) -> None:
    """Mark the values of rows that are not good as missing."""
    options = context.options
    keeps_all = options.missing == "none" and not (options.quality_column or options.good_quality)
    for column, channel in () if keeps_all else quality.items():
        bad, entries = _bad_rows(table, column, is_long, context)
        for target in channels if channel is None else {channel} & set(channels):
            table.values[bad, target] = LOST
        if bad.any():
            context.note(
                "bad-quality",
                f"Values count as missing in {count(np.count_nonzero(bad), 'row')} where "
                f"{table.name(column)!r} is {listing(entries)}, first in {table.place(int(np.argmax(bad)))}. "
                "To keep them, set good_quality, or set quality_column to 'none'.",
                "warning" if bad.mean() > 0.2 else "info",
            )
    context.facts["quality_columns"] = tuple(map(table.name, quality))


def _bad_rows(table: Table, column: int, is_long: bool, context: Context) -> tuple[Bools, list[str]]:
    if column in table.text:
        codes, entries = encode(table.text[column])
    else:
        values = table.values[:, column]
        numbers, codes = np.unique(values, return_inverse=True)
        codes[np.isnan(values)] = -1
        entries = ["a word" if np.isinf(n) else f"{n:.15g}" for n in numbers[~np.isnan(numbers)].tolist()]
    name = words.plain(table.names[column])
    if told := context.options.good_quality:
        wanted = {words.plain(entry) for entry in told.split(",")}
        wanted |= {f"{words.BOOLEANS[entry]:g}" for entry in wanted & words.BOOLEANS.keys()}
        verdicts: list[bool | None] = [words.plain(entry) in wanted for entry in entries]
    elif column in table.text:
        verdicts = [words.is_good(entry) for entry in entries]
        if not any(verdicts) and (codes < 0).any():  # only what is wrong gets a remark
            verdicts = [False] * len(entries)
        elif any(verdicts):
            is_of_plant = "status" in name and not is_long and not context.options.quality_column
            verdicts = [is_of_plant if verdict is None else verdict for verdict in verdicts]
        elif len({words.plain(entry) for entry in entries if words.is_good(entry) is None}) == 1:
            verdicts = [verdict is None for verdict in verdicts]
    else:
        verdicts = _judge_codes(entries, np.bincount(codes[codes >= 0]), name)
    if None in verdicts and len(entries) > 1:
        raise InputError(
            "ambiguous-quality",
            f"The column {table.name(column)!r} holds {listing(entries)}, and it is not clear which mean "
            "good. Set good_quality to those, or quality_column to 'none'.",
        )
    is_bad = np.array([verdict is False for verdict in verdicts] + [False])
    return is_bad[codes], [entry for entry, bad in zip(entries, is_bad, strict=False) if bad]


def _judge_codes(entries: list[str], counts: np.ndarray, name: str) -> list[bool | None]:
    """OPC's 192 to 219; 1 for "valid"; else the code of most rows, since 0 is good in some systems."""
    opc: list[bool | None] = [entry.isdigit() and 192 <= int(entry) < 220 for entry in entries]
    if any(opc):
        return opc
    if "valid" in name or "good" in name:
        return [entry == "1" for entry in entries] if "1" in entries else [None] * len(entries)
    if len(counts) and counts.max() >= 0.7 * counts.sum():
        return [bool(own == counts.max()) for own in counts]
    return [None] * len(entries)
