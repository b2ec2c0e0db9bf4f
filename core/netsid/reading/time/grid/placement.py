"""A table's rows on the grid, for each shape of table: without time, wide, long, or with several times."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.numbers import LOST
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.tables.channels import finish
from netsid.reading.tables.tags import Tags
from netsid.reading.tables.values import logged_rows
from netsid.reading.time.grid.sampling import Grid, Sampler, Series, lists_only_changes
from netsid.reading.time.grid.timeline import Timeline, report_order
from netsid.reading.time.groups import owners
from netsid.reading.time.row_times import Times, read_times
from netsid.reading.time.rows import timed_rows
from netsid.reading.time.utc import to_utc
from netsid.reading.wording import count, listing


@dataclass
class _Channel:
    """A channel with times of its own."""

    name: str
    unit: str | None
    timeline: Timeline
    column: int


def place_untimed(table: Table, columns: list[int], context: Context) -> Dataset:
    is_sample = logged_rows(table, columns) if table.has_blank_rows else np.ones(len(table), dtype=bool)
    is_sample[table.spoiled] = True
    rows = np.flatnonzero(is_sample)
    if not len(rows):
        raise InputError("no-data", "The file has no values. Check the export.")
    if inner := rows[-1] - rows[0] + 1 - len(rows):
        context.note(
            "blank-rows",
            f"Left out {count(inner, 'empty row')} between rows of data. If they stand for missed samples, "
            "write NaN in them, or add a time column.",
            "warning",
        )
    stated, told = table.sample_time, context.options.sample_time
    if stated and told:
        table.values[np.isnan(table.values)] = LOST
        seconds = np.full(len(table), np.nan)
        seconds[rows] = stated * np.arange(len(rows))
        return place_wide(table, columns, rows, Times([], 0.0, seconds), context)
    if not (stated or told or context.options.time_column):
        context.note(
            "no-time",
            "No time column was found, so the rows are taken as evenly spaced. Set sample_time to give their "
            "spacing, or time_column.",
        )
    make = None if len(rows) == len(table) else lambda column: table.values[rows, column]
    names, units = [table.name(at) for at in columns], [table.units[at] for at in columns]
    return finish(names, units, table.rewrite(columns, len(rows), make), told or stated, None, context)


def place_wide(table: Table, columns: list[int], rows: Ints, times: Times, context: Context) -> Dataset:
    """The channels share the rows' times, except those whose empty cells show that they have their own."""
    timeline, sampler = Timeline(times.seconds, rows), Sampler(times.seconds)
    timeline.settle_repeats((table.values[:, column] for column in columns), times.origin, "The table")
    report_order([timeline], times.origin, context)

    def take(column: int) -> Floats:
        return timeline.take(table.values[:, column])

    shared, shared_rows = sampler.of_rows(timeline.times), np.ones(len(timeline.times), dtype=bool)
    fills = bool(context.options.fill in ("hold", "linear") or context.options.max_gap)
    own: dict[int, Series] = {}
    for column in columns if table.has_blanks or fills or not shared.lattice else ():
        if np.isnan(table.values[:, column]).any():
            logged = ~np.isnan(values := take(column))
            if logged.any() and (fills or _is_sparse(values, logged, shared)):
                own[column] = sampler.of_channel(timeline.times[logged], values[logged])
    if shared.lattice and not fills and not context.options.fill:
        _report_doubtful_fills(table, own, timeline, context)
    if own and len(own) < len(columns):  # rows that are there only for a change say nothing of the rate
        logged = np.logical_or.reduce([~np.isnan(take(column)) for column in columns if column not in own])
        if logged.any():
            shared, shared_rows = sampler.of_rows(timeline.times[logged]), logged
    series = [own.get(column, shared) for column in columns] if own else [shared]
    grid = Grid([shared] if fills and shared.lattice else series, times.origin, len(columns), context)

    def place(column: int) -> Floats:
        values = take(column)
        logged = ~np.isnan(values) if column in own else shared_rows
        return grid.place(table.name(column), own.get(column, shared), values[logged])

    names, units = [table.name(at) for at in columns], [table.units[at] for at in columns]
    if own or fills or not grid.is_identity(shared):
        values = table.rewrite(columns, grid.count, place)
    else:
        is_whole = grid.count == len(table) and not timeline.misplaced and not timeline.is_reversed
        values = table.rewrite(columns, grid.count, None if is_whole else take)
    return _finish_on_grid(names, units, values, grid, times, context)


def _is_sparse(values: Floats, logged: Bools, rows: Series) -> bool:
    """Whether empty cells mean that a channel is logged less often or on change, and not that it failed."""
    if len(logged) <= 5 or logged.mean() > 0.8:
        return False
    spacing = np.diff(np.flatnonzero(logged), append=len(logged) + 1)
    is_scattered = np.mean(spacing > 1) > (0.5 if rows.lattice else 0.2)
    return bool(is_scattered or (np.mean(spacing > 1) > 0.1 and lists_only_changes(values[logged])))


def _report_doubtful_fills(
    table: Table, own: dict[int, Series], timeline: Timeline, context: Context
) -> None:
    """Many values at uneven times may be a deadband at work, or a sensor that mostly fails."""
    for column, series in own.items():
        values = timeline.take(table.values[:, column])
        if (
            series.lattice is None
            and len(series.times) > 20
            and not lists_only_changes(values[~np.isnan(values)])
        ):
            context.note(
                "empty-cells-filled",
                f"{table.name(column)!r} is empty in many rows, which was taken to mean that it was not "
                "logged, and filled. If those values are lost, set fill to 'none'.",
                "warning",
                table.name(column),
            )


def grouped_channels(
    table: Table, columns: list[int], groups: list[list[int]], first: Times, context: Context
) -> list[_Channel]:
    """The channels of a table with several times, of which `first` has been read."""
    owned: defaultdict[int, list[int]] = defaultdict(list)
    for column, group in zip(columns, owners(groups, columns), strict=True):
        owned[group].append(column)
    channels = []
    for group, own in owned.items():
        times = read_times(table, groups[group], context) if group else first
        if group:
            to_utc(times, table, None, context)
        timeline = Timeline(
            times.seconds + (times.origin - first.origin), timed_rows(table, own, times, None, context)
        )
        timeline.settle_repeats((table.values[:, at] for at in own), first.origin, repr(table.name(own[0])))
        for column in own if not table.has_blanks else ():
            table.values[np.isnan(table.values[:, column]), column] = LOST
        channels += [_Channel(table.name(at), table.units[at], timeline, at) for at in own]
    context.facts["time_columns"] = tuple(table.name(at) for group in owned for at in groups[group])
    return channels


def tagged_channels(
    table: Table, columns: list[int], rows: Ints, times: Times, tags: Tags, context: Context
) -> list[_Channel]:
    context.limits.check_shape(1, len(tags.names) * len(columns), "The table, with a column for each tag,")
    context.facts |= {
        "shape": "long",
        "tag_columns": tuple(map(table.name, tags.columns)),
        "value_columns": tuple(map(table.name, columns)),
    }
    unit_column = next((at for at in table.text if words.is_unit_name(table.names[at])), None)
    if untagged := np.count_nonzero((tags.codes[rows] < 0) & logged_rows(table, columns)[rows]):
        context.note("rows-without-tag", f"Left out {count(untagged, 'row')} without a tag.", "warning")
    rows = rows[tags.codes[rows] >= 0]
    rows = rows[np.argsort(tags.codes[rows], kind="stable")]
    channels, empty = [], []
    for own in np.split(rows, np.flatnonzero(np.diff(tags.codes[rows])) + 1) if len(rows) else ():
        tag = tags.names[tags.codes[own[0]]]
        filled = [column for column in columns if np.isfinite(table.values[own, column]).any()]
        if not filled:
            empty.append(tag)
            continue
        if len(columns) == 1:  # a row that is there without a value says that the value is missing
            table.values[own[np.isnan(table.values[own, columns[0]])], columns[0]] = LOST
        timeline = Timeline(times.seconds, own)
        timeline.settle_repeats((table.values[:, at] for at in filled), times.origin, f"The tag {tag!r}")
        unit = None if unit_column is None else table.text[unit_column][own[0]].as_py()
        for column in filled:
            name = tag if len(columns) == 1 else f"{tag}.{table.name(column)}"
            channels.append(_Channel(name, unit or table.units[column], timeline, column))
    if empty:
        context.note(
            "ignored-tags", f"Left out {count(len(empty), 'tag')} with no good value: {listing(empty)}."
        )
    return channels


def place_channels(table: Table, channels: list[_Channel], times: Times, context: Context) -> Dataset:
    sampler = Sampler(times.seconds)

    def logged() -> Iterator[tuple[_Channel, Series, Floats]]:
        for channel in channels:
            values = channel.timeline.take(table.values[:, channel.column])
            if (rows := ~np.isnan(values)).any():
                yield channel, sampler.of_channel(channel.timeline.times[rows], values[rows]), values[rows]

    found = list(logged())
    if not found:
        raise InputError(
            "no-data", "No row has a good value. Check the export, or set quality_column to 'none'."
        )
    report_order(list({id(own.timeline): own.timeline for own in channels}.values()), times.origin, context)
    grid = Grid([series for _, series, _ in found], times.origin, len(found), context)
    values = np.empty((grid.count, len(found)), order="F")
    for column, (channel, series, samples) in enumerate(found):
        values[:, column] = grid.place(channel.name, series, samples)
    names, units = [own.name for own, _, _ in found], [own.unit for own, _, _ in found]
    return _finish_on_grid(names, units, values, grid, times, context)


def _finish_on_grid(
    names: list[str], units: list[str | None], values: Floats, grid: Grid, times: Times, context: Context
) -> Dataset:
    grid.report(values)
    return finish(names, units, values, grid.step, times.origin + grid.start, context)
