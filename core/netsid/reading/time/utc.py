"""Which zone a table's local times are in."""

import re
from datetime import tzinfo

import numpy as np

from netsid.arrays import Ints
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import parse_offset
from netsid.reading.cells.strings import encode
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.time.row_times import Times
from netsid.reading.time.zones import check_daylight_saving, find_zone, zone_offsets

_UTC_IN_NAME = re.compile(r"(?i)(?<![a-z])(utc|gmt)( ?[+-]\d\d?(:?\d\d)?)?(?![a-z])")
_ZONE_PATH = re.compile(r"(Africa|America|Asia|Atlantic|Australia|Canada|Etc|Europe|Pacific|US)/[\w/+-]+")


def apply_zone_column(times: Times, table: Table, context: Context) -> list[int]:
    """Take the rows' offsets from a column of zones, if there is one, which is returned."""
    if not times.is_local or times.offset is not None or _UTC_IN_NAME.search(_heading(times, table)):
        return []
    for column, name in enumerate(table.names):
        is_named = not name[-1:].isdigit() and words.is_zone_name(name)
        if not is_named and not (column == max(times.columns) + 1 and column in table.text):
            continue
        if column in table.text:
            codes, entries = encode(table.text[column])
        else:
            hours, codes = np.unique(table.values[:, column], return_inverse=True)
            entries = [f"{own // 1 + (own < 0 < own % 1):+.0f}:{abs(own) % 1 * 60:02.0f}" for own in hours]
        zones = [_zone_of(entry, is_named) for entry in entries]
        is_known = np.array([zone is not None for zone in zones] + [False])[codes]
        if is_known.mean() > 0.9:
            times.offset = np.full(len(table), np.nan)
            for code, zone in enumerate(zones):
                if zone:
                    rows = codes == code
                    times.offset[rows] = zone_offsets(times.origin + times.seconds[rows], zone, None)
            times.seconds[~is_known & (codes >= 0)] = np.nan
            return [column]
        if is_named and entries and not context.options.timezone:
            context.note(
                "zone-not-known",
                f"The column {table.name(column)!r} holds {table.show([column], int(np.argmin(is_known)))}, "
                "which is no known zone, so the times were taken as UTC. Set timezone.",
                "warning",
            )
    return []


def _zone_of(entry: str, is_named: bool) -> tzinfo | None:
    is_abbreviation = entry.lower() in words.ZONES and (is_named or words.ZONE_IN_NAME.fullmatch(entry))
    is_offset = parse_offset(entry) is not None and (is_named or ":" in entry)
    if not (is_abbreviation or is_offset or entry in ("UTC", "GMT") or _ZONE_PATH.fullmatch(entry)):
        return None
    try:
        return find_zone(_offset_name(entry) if is_abbreviation else entry)
    except InputError:
        return None


def _offset_name(abbreviation: str) -> str:
    return f"UTC{words.ZONES[abbreviation.lower()]:+03}:00"


def _heading(times: Times, table: Table) -> str:
    return " ".join(map(table.heading, times.columns))


def to_utc(times: Times, table: Table, series: Ints | None, context: Context) -> None:
    """Apply the rows' own offsets, or else the zone of the options or of the column's name."""
    told = context.options.timezone
    zone = find_zone(told) if told else None
    if not times.is_local:
        return
    unstated = ~np.isnan(times.seconds) & (True if times.offset is None else np.isnan(times.offset))
    if not unstated.any():
        times.seconds -= times.offset if times.offset is not None else 0
        context.facts["timezone"] = "as each row states"
        return
    heading, local = _heading(times, table), times.origin + times.seconds
    named = _UTC_IN_NAME.search(heading) or _ZONE_PATH.search(heading)
    name = told or (named[0] if named and _zone_of(named[0], is_named=True) else None)
    if name is None and times.offset is not None and np.nanmax(np.abs(times.offset)):
        raise InputError(
            "ambiguous-timezone",
            f"Some times state their zone and others do not, as "
            f"{table.show(times.columns, int(np.argmax(unstated)))}. Set timezone for those.",
        )
    if name is None:  # "CET" in a name is often written over a clock that does change
        check_daylight_saving(local, series, context)
        whole = " ".join(table.names[at].upper() for at in times.columns if table.names[at].isalpha())
        abbreviations = set(words.ZONE_IN_NAME.findall(f"{heading} {whole}"))
        name = _offset_name(abbreviations.pop()) if len(abbreviations) == 1 else None
    context.facts["timezone"] = name or "none stated, taken as UTC"
    if name is not None:
        offsets = zone_offsets(local, zone or find_zone(name), series)
        times.seconds -= offsets if times.offset is None else np.where(unstated, offsets, times.offset)
