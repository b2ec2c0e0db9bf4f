"""The files of a zip as one dataset."""

import re
from collections import Counter

import numpy as np

from netsid.data.combining import join
from netsid.data.dataset import Dataset, column_blocks
from netsid.data.resampling import NEAR, show_time
from netsid.errors import InputError, LimitError
from netsid.reading.context import Context
from netsid.reading.tables.channels import finish
from netsid.reading.wording import count, listing


def merge_files(labels: list[str], parts: list[Dataset], context: Context) -> Dataset:
    """Files that carry on from one another go end to end; the others are joined on time, or by row."""
    for label, part in zip(labels, parts, strict=True):
        for finding in part.findings:
            if finding.code != "missing-values":
                context.findings.append(
                    finding.model_copy(update={"message": f"In {label!r}: {finding.message}"})
                )
    readings = [part.reading.model_dump(exclude={"parts"}) for part in parts if part.reading]
    shared = {key: value for key, value in readings[0].items() if all(own[key] == value for own in readings)}
    shared.pop("format", None)
    context.facts |= shared
    context.add_format(" and ".join(dict.fromkeys(reading["format"] for reading in readings)))

    alike: dict[frozenset[str], list[tuple[str, Dataset]]] = {}
    for label, part in zip(labels, parts, strict=True):
        alike.setdefault(frozenset(part.names), []).append((label, part))
    units: list[tuple[str, Dataset]] = []
    for group in alike.values():
        chain = _end_to_end([part for _, part in group], context) if len(group) > 1 else None
        units += group if chain is None else [(group[0][0], chain)]
    named = _name_apart(units, context)
    try:
        joined = join(named)
    except InputError as error:
        raise InputError(error.code, f"The files of the zip cannot be joined. {error.message}") from None
    context.limits.check_shape(joined.lengths[0], len(joined.names), "The zip")
    values = np.empty((joined.lengths[0], len(joined.names)), order="F")
    for block in column_blocks(*values.shape):
        values[:, block] = joined.read(range(block.start, block.stop))
    if len({(part.start, part.sample_time, part.samples) for part in named}) > 1 and joined.start is not None:
        context.note(
            "resampled",
            f"The files were joined over the time that all cover: {count(len(values), 'row')} from "
            f"{show_time(joined.start)}, every {joined.sample_time:g} s, which is the slowest file's step.",
        )
    unit_of = {name: unit for part in named for name, unit in zip(part.names, part.units, strict=True)}
    names = list(joined.names)
    return finish(names, [unit_of[name] for name in names], values, joined.sample_time, joined.start, context)


def _end_to_end(parts: list[Dataset], context: Context) -> Dataset | None:
    """Files with the same channels and step as one, unless their times overlap."""
    parts = sorted(parts, key=lambda part: part.start or 0)
    first, step = parts[0], parts[0].sample_time
    if step is None or any(
        part.start is None or abs((part.sample_time or 0) / step - 1) * part.samples > NEAR for part in parts
    ):
        return None
    rows = [round(((part.start or 0) - (first.start or 0)) / step) for part in parts]
    if any(row + part.samples - 1 > later for row, part, later in zip(rows, parts, rows[1:], strict=False)):
        return None
    length = rows[-1] + parts[-1].samples
    if length > max(100_000, context.limits.max_grid_growth * sum(part.samples for part in parts)):
        raise LimitError(
            "grid-too-large",
            f"Files of the zip with the same channels lie so far apart that they would need {length:,} rows, "
            "more than the limit max_grid_growth allows. Upload them singly, as separate experiments.",
        )
    context.limits.check_shape(length, len(first.names), "The zip")
    values = np.full((length, len(first.names)), np.nan, order="F")
    for row, part in zip(rows, parts, strict=True):
        columns = {name: column for column, name in enumerate(part.names)}
        values[row : row + part.samples] = part.read([columns[name] for name in first.names])
    return Dataset(first.names, values, step, first.start, units=first.units)


def _name_apart(units: list[tuple[str, Dataset]], context: Context) -> list[Dataset]:
    """Put the file's name before a channel's where several files use that name for different values."""
    first: dict[str, tuple[Dataset, int]] = {}
    clashes = set()
    uses = Counter(name for _, part in units for name in part.names)
    are_alike = len(units) > 1 and all(times == len(units) for times in uses.values())
    for _, part in units:
        for column, name in enumerate(part.names):
            other, at = first.setdefault(name, (part, column))
            if other is not part and (
                are_alike
                or (other.start, other.sample_time) != (part.start, part.sample_time)
                or not np.array_equal(other.values[:, at], part.values[:, column], equal_nan=True)
            ):
                clashes.add(name)
    named = []
    for label, part in units:
        is_unnamed = all(re.fullmatch(r"c\d+", name) for name in part.names) and len(units) > 1
        names = [f"{label}.{name}" if is_unnamed or name in clashes else name for name in part.names]
        named.append(Dataset(names, part.values, part.sample_time, part.start, units=part.units))
    if clashes:
        renamed = [name for own in named for name in own.names if name not in uses]
        context.note("repeated-names", f"Several files use the same names, which became {listing(renamed)}.")
    return named
