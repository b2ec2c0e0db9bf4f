"""From a table to a dataset: give each column its role, and each row its place in time."""

from netsid.data.dataset import Dataset
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.strings import encode
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.tables.conversion import convert_columns
from netsid.reading.tables.fault_codes import mark_fault_codes
from netsid.reading.tables.quality import apply_quality, find_quality
from netsid.reading.tables.tags import find_tags
from netsid.reading.tables.unread import refuse_mostly_unread
from netsid.reading.tables.values import report_columns, value_columns
from netsid.reading.time.columns import find_times, numeric_dates, time_like_columns
from netsid.reading.time.grid.placement import (
    grouped_channels,
    place_channels,
    place_untimed,
    place_wide,
    tagged_channels,
)
from netsid.reading.time.groups import are_copies, find_groups
from netsid.reading.time.row_times import read_times
from netsid.reading.time.rows import timed_rows
from netsid.reading.time.utc import apply_zone_column, to_utc


def assemble(table: Table, context: Context) -> Dataset:
    """The dataset in a table, which is used up."""
    options = context.options
    if not len(table):
        raise InputError("no-data", "The file has no rows of data. Check the export.")
    stamped = time_like_columns(table)
    tagged = table.find(options.tag_column, "tag_column") if options.tag_column not in (None, "none") else []
    named = [column for column in table.text if words.is_tag_name(table.names[column])]
    convert_columns(table, [at for at in table.text if at not in {*stamped, *tagged, *named}], context)

    groups = [] if options.time_column or tagged else find_groups(table, stamped)
    times = read_times(table, groups[0], context) if groups else find_times(table, stamped, context)
    used = {column for group in groups for column in group}
    groups = [] if groups and are_copies(table, groups) else groups
    if times is None:
        _refuse_time_options(table, named, context)
    else:
        used.update(times.columns, apply_zone_column(times, table, context))
    spare = {*stamped, *(numeric_dates(table) if times and not options.time_column else ())}
    tags = find_tags(table, times.seconds, used | spare, context) if times and not groups else None
    used.update(tags.columns if tags else ())
    convert_columns(table, [at for at in named if at not in used | spare], context)
    quality = find_quality(table, tags is not None, context)
    used.update(quality)

    columns = value_columns(table, used | spare, tags is not None, context)
    refuse_mostly_unread(table, columns, used | spare, context)
    apply_quality(table, quality, columns, tags is not None, context)
    mark_fault_codes(table, columns, tags, context)
    report_columns(table, columns, used, context)

    if times is None:
        return place_untimed(table, columns, context)
    series = tags.codes if tags else None
    to_utc(times, table, series, context)
    if groups:
        return place_channels(table, grouped_channels(table, columns, groups, times, context), times, context)
    rows = timed_rows(table, columns, times, series, context)
    if tags:
        channels = tagged_channels(table, columns, rows, times, tags, context)
        return place_channels(table, channels, times, context)
    return place_wide(table, columns, rows, times, context)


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
