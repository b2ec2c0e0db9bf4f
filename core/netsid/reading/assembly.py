"""From a table to a dataset: give each column its role, and each row its place in time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.data.dataset import Dataset, Reading, column_blocks
from netsid.errors import InputError
from netsid.findings import condense
from netsid.reading import vocabulary as words
from netsid.reading.cells import convert_columns, encode
from netsid.reading.grid import Grid, Sampler, Series, lists_only_changes
from netsid.reading.quality import apply_quality, find_quality
from netsid.reading.table import LOST, Context, Table, check_names, count, listing, quote
from netsid.reading.tags import Tags, find_tags
from netsid.reading.time_columns import find_times, time_like_columns
from netsid.reading.timeline import Timeline, report_order
from netsid.reading.times import (
    Times,
    cell_text,
    read_times,
    to_utc,
    unreadable_times,
    window,
)


@dataclass
class _Channel:
    """A channel with times of its own."""

    name: str
    unit: str | None
    timeline: Timeline
    column: int


def assemble(table: Table, context: Context) -> Dataset:
    """The dataset in a table, which is used up."""
    options = context.options
    if not len(table):
        raise InputError("no-data", "The file has no rows of data. Check the export.")
    stamped = time_like_columns(table)
    tagged = table.find(options.tag_column, "tag_column") if options.tag_column not in (None, "none") else []
    named = [column for column in table.text if words.is_tag_name(table.names[column])]
    convert_columns(table, [at for at in table.text if at not in {*stamped, *tagged, *named}], context)

    pairs = _has_time_for_each(table, stamped) and not options.time_column
    times = find_times(table, stamped[:1] if pairs else stamped, context)
    if times is None:
        _refuse_time_options(table, named, context)
    taken = {*stamped, *(times.columns if times else ())}
    tags = find_tags(table, times.seconds, taken, context) if times and not pairs else None
    taken.update(tags.columns if tags else ())
    convert_columns(table, [at for at in named if at not in taken], context)
    quality = find_quality(table, tags is not None, context)
    columns = _value_columns(table, taken | set(quality), tags is not None, context)
    _mark_stated_missing(table, columns, context)
    apply_quality(table, quality, columns, context)
    _report_columns(
        table, columns, {*(stamped if pairs else ()), *(taken - set(stamped)), *quality}, times, context
    )

    if times is None:
        return _without_time(table, columns, context)
    to_utc(times, table, tags.codes if tags else None, context)
    if pairs:
        return _on_own_times(table, _paired(table, columns, times, context), times, context)
    rows = _timed_rows(table, columns, times, context)
    if tags:
        return _on_own_times(table, _tagged(table, columns, rows, times, tags, context), times, context)
    return _wide(table, columns, rows, times, context)


def _has_time_for_each(table: Table, stamped: list[int]) -> bool:
    """Whether the columns are time, value, time, value, as trend displays export them."""
    return len(stamped) > 1 and sorted(stamped) == list(range(0, len(table.names) - 1, 2))


def _refuse_time_options(table: Table, named: list[int], context: Context) -> None:
    options = context.options
    for name in ("tag_column", "since", "until", "time_unit", "fill", "max_gap"):
        if getattr(options, name) not in (None, "none"):
            raise InputError("no-time", f"{name} needs a time column, and none was found. Set time_column.")
    if (
        named
        and not options.tag_column
        and any(map(words.is_value_name, table.names))
        and any(1 < len(encode(table.text[column])[1]) <= len(table) / 2 for column in named)
    ):
        raise InputError(
            "no-time",
            f"The table has a row for each {table.name(named[0])!r} and value, but no time column was found. "
            "Set time_column, or tag_column to 'none'.",
        )


def _value_columns(table: Table, taken: set[int], is_long: bool, context: Context) -> list[int]:
    if told := context.options.value_column:
        columns = sorted(table.find(told, "value_column"))
        columns = [column for column in columns if column not in table.text]
    else:
        columns = [at for at in range(len(table.names)) if at not in taken and at not in table.text]
        if table.has_blanks:
            empty = [
                at for at in columns if np.isnan(table.values[0, at]) and np.isnan(table.values[:, at]).all()
            ]
            columns = sorted(set(columns) - set(empty))
        if len(columns) > 1 and columns[0] == 0 and not table.names[0] and any(table.names):
            steps = np.diff(table.values[:, 0])  # the row numbers that pandas and R write
            columns = columns[1:] if (steps == 1).all() else columns
        if is_long:
            named = [column for column in columns if words.is_value_name(table.names[column])]
            columns = named or [at for at in columns if not words.is_time_name(table.names[at])]
    if not columns:
        raise InputError(
            "no-data",
            f"None of the columns {listing(map(table.name, range(len(table.names))))} holds measurements. "
            "Check the export, or set separator, decimal, header_row or value_column.",
        )
    return columns


def _mark_stated_missing(table: Table, columns: list[int], context: Context) -> None:
    if told := context.options.missing:
        try:
            numbers = [float(number) for number in told.split(",")]
        except ValueError:
            raise InputError(
                "invalid-request", f"missing: give numbers such as '-9999,32767', not {told!r}."
            ) from None
        for column in columns:
            table.values[np.isin(table.values[:, column], numbers), column] = LOST


def _report_columns(
    table: Table, columns: list[int], used: set[int], times: Times | None, context: Context
) -> None:
    used = {*columns, *used, *(times.columns if times else ())}
    ignored = [
        table.name(at) for at, name in enumerate(table.names) if at not in used and (name or at in table.text)
    ]
    context.facts |= {"rows": len(table), "ignored_columns": tuple(ignored)}
    if ignored:
        context.note(
            "ignored-columns",
            f"Left out {count(len(ignored), 'column')} with no measurements: {listing(ignored)}.",
        )
    for column in columns if table.words else ():
        found = Counter({w: n for w, n in table.words.get(column, {}).items() if words.plain(w) != "nan"})
        if found:
            unknown = [word for word in found if not words.is_missing_word(word)]
            shown = unknown or [word for word, _ in found.most_common()]
            context.note(
                "words-as-missing",
                f"{table.name(column)!r} has {count(found.total(), 'cell')} with text in place of a number, "
                f"such as {listing(shown, 4)}. They count as missing."
                + (" Check that they are not numbers in another form." if unknown else ""),
                "warning" if unknown else "info",
                table.name(column),
            )


def _logged_rows(table: Table, columns: list[int]) -> Bools:
    """The rows in which any of the columns has an entry."""
    logged = np.zeros(len(table), dtype=bool)
    for column in columns:
        logged |= ~np.isnan(table.values[:, column])
        if logged.all():
            break
    return logged


def _without_time(table: Table, columns: list[int], context: Context) -> Dataset:
    rows = np.flatnonzero(_logged_rows(table, columns)) if table.has_blank_rows else np.arange(len(table))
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
        return _wide(table, columns, rows, Times([], 0.0, seconds), context)
    if not (stated or told or context.options.time_column):
        context.note(
            "no-time",
            "No time column was found, so the rows are taken as evenly spaced. Set sample_time to give their "
            "spacing, or time_column.",
        )
    make = None if len(rows) == len(table) else lambda column: table.values[rows, column]
    names, units = [table.name(at) for at in columns], [table.units[at] for at in columns]
    return finish(names, units, table.rewrite(columns, len(rows), make), told or stated, None, context)


def _timed_rows(table: Table, columns: list[int], times: Times, context: Context) -> Ints:
    timed = ~np.isnan(times.seconds)
    lost = np.flatnonzero(~timed & _logged_rows(table, columns)) if not timed.all() else np.array([], int)
    inner = lost[lost < np.flatnonzero(timed)[-1]]
    if len(inner) > 0.05 * len(table) + 2 or len(lost) > 0.05 * len(table) + 10:
        raise unreadable_times(table, times, lost)
    if len(lost):
        context.note(
            "rows-without-time",
            f"Left out {count(len(lost), 'row')} without a readable time, first data row {lost[0] + 1:,}: "
            f"{cell_text(table, times.columns, lost[0])}.",
            "warning" if len(inner) else "info",
        )
    rows = np.flatnonzero(window(times, context))
    if not len(rows):
        raise InputError("no-data", "No row lies between since and until. Widen them, or check timezone.")
    return rows


def _wide(table: Table, columns: list[int], rows: Ints, times: Times, context: Context) -> Dataset:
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


def _paired(table: Table, columns: list[int], first: Times, context: Context) -> list[_Channel]:
    channels = []
    for column in columns:
        times = first if column == 1 else read_times(table, [column - 1], context)
        if times is not first:
            to_utc(times, table, None, context)
        rows = _timed_rows(table, [column], times, context)
        timeline = Timeline(times.seconds + (times.origin - first.origin), rows)
        timeline.settle_repeats([table.values[:, column]], first.origin, repr(table.name(column)))
        channels.append(_Channel(table.name(column), table.units[column], timeline, column))
    context.facts["time_columns"] = tuple(table.name(column - 1) for column in columns)
    return channels


def _tagged(
    table: Table, columns: list[int], rows: Ints, times: Times, tags: Tags, context: Context
) -> list[_Channel]:
    context.limits.check_shape(1, len(tags.names) * len(columns), "The table, with a column for each tag,")
    context.facts |= {
        "shape": "long",
        "tag_columns": tuple(map(table.name, tags.columns)),
        "value_columns": tuple(map(table.name, columns)),
    }
    unit_column = next((at for at in table.text if words.is_unit_name(table.names[at])), None)
    if untagged := np.count_nonzero((tags.codes[rows] < 0) & _logged_rows(table, columns)[rows]):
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


def _on_own_times(table: Table, channels: list[_Channel], times: Times, context: Context) -> Dataset:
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


def finish(
    names: list[str],
    units: Sequence[str | None],
    values: Floats,
    sample_time: float | None,
    start: float | None,
    context: Context,
) -> Dataset:
    """The dataset, with unique names and a count of what is missing."""
    missing = np.zeros(len(names), dtype=int)
    for block in column_blocks(*values.shape):
        if not (finite := np.isfinite(values[:, block])).all():
            values[:, block][~finite] = np.nan
            missing[block] = len(values) - finite.sum(axis=0)
    check_names(names)
    names = _unique(names, context)
    if missing.any():
        worst = int(np.argmax(missing))
        context.note(
            "missing-values",
            f"Missing values: {missing.sum():,} of {values.size:,}, in "
            f"{count(np.count_nonzero(missing), 'channel')}; most in {quote(names[worst])}. "
            "Fits and scores leave them out.",
            "warning" if missing[worst] > len(values) / 2 else "info",
            names[worst],
        )
    reading, findings = Reading(**context.facts), condense(context.findings)
    return Dataset(names, values, sample_time, start, units=units, findings=findings, reading=reading)


def _unique(names: list[str], context: Context) -> list[str]:
    taken = set(names)
    if len(taken) == len(names):
        return names
    seen: Counter[str] = Counter()
    result, renamed = [], []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            renamed.append(f"{name} ({seen[name]})")
            result.append(renamed[-1])
        else:
            result.append(name)
    context.note(
        "repeated-names",
        f"Some columns have the same name. The later ones are named {listing(renamed)}.",
        "warning",
    )
    return result
