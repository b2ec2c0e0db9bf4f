"""From a table to a dataset: give each column its role, and each row its place in time."""

from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.strings import encode
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.tables.conversion import convert_columns
from netsid.reading.tables.quality import apply_quality, find_quality
from netsid.reading.tables.tags import find_tags
from netsid.reading.tables.values import mark_stated_missing, report_columns, value_columns
from netsid.reading.time.columns import find_times, time_like_columns
from netsid.reading.time.placement import (
    paired_channels,
    place_channels,
    place_untimed,
    place_wide,
    tagged_channels,
    timed_rows,
)
from netsid.reading.time.row_times import to_utc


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
    columns = value_columns(table, taken | set(quality), tags is not None, context)
    mark_stated_missing(table, columns, context)
    apply_quality(table, quality, columns, context)
    used = {*(stamped if pairs else ()), *(taken - set(stamped)), *quality, *(times.columns if times else ())}
    report_columns(table, columns, used, context)

    if times is None:
        return place_untimed(table, columns, context)
    to_utc(times, table, tags.codes if tags else None, context)
    if pairs:
        return place_channels(table, paired_channels(table, columns, times, context), times, context)
    rows = timed_rows(table, columns, times, context)
    if tags:
        return place_channels(
            table, tagged_channels(table, columns, rows, times, tags, context), times, context
        )
    return place_wide(table, columns, rows, times, context)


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
