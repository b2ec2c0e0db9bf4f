"""Series at any depth of a JSON document, as one flat record for each sample."""

import itertools
import re
from typing import Any

from netsid.reading.cells import vocabulary as words
from netsid.reading.cells.dates import looks_like_time

Fields = dict[str, Any]


def is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def is_number(value: Any) -> bool:
    """Many interfaces put their numbers in quotes."""
    if isinstance(value, str):
        return len(value) < 30 and re.fullmatch(r"-?\d+(\.\d*)?([eE][+-]?\d+)?", value) is not None
    return type(value) in (int, float)


def flatten(record: Fields, prefix: str = "") -> Fields:
    flat: Fields = {}
    for key, value in record.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def unnest(record: Fields) -> list[Fields]:
    """A record that holds a series, as a tag holds its samples, stands for each of them."""
    if not any(isinstance(value, dict | list) for value in record.values()):
        return [record]
    own = flatten({key: _from_mapping(value) or value for key, value in record.items()})
    lists = {key: value for key, value in own.items() if value and isinstance(value, list)}
    keys, rows = _series_in(lists)
    if not rows:
        return [own]
    own = {key: value for key, value in own.items() if key not in lists and value != []}
    inner = [flat for row in rows for flat in unnest(row)]
    is_plain = is_records(lists[keys[0]]) and len(inner) == len(rows)
    if (name := _name(own, guess=not is_plain)) and not any(map(words.is_tag_name, inner[0])):
        own = {"tag" if key == name else key: value for key, value in own.items()}
    clashes = {key: f"{keys[0]}.{key}" for key in own if key in inner[0] and words.is_tag_name(key)}
    return [
        own | ({clashes.get(key, key): cell for key, cell in row.items()} if clashes else row)
        for row in inner
    ]


def _series_in(lists: Fields) -> tuple[list[str], list[Fields]]:
    """The keys that hold a record's series, and its samples."""
    by_end = {key.rpartition(".")[2]: key for key in lists}
    names, rows = (lists.get(by_end.get(key, ""), []) for key in ("columns", "values"))
    if names and rows and all(isinstance(row, list) and len(row) == len(names) for row in rows):
        return [by_end["values"]], [dict(zip(map(str, names), row, strict=True)) for row in rows]
    time = next((end for end in by_end if words.is_time_name(end) or end in ("t", "ts", "x")), None)
    if time and not isinstance((times := lists[by_end[time]])[0], dict | list):
        beside = [end for end, key in by_end.items() if end != time and len(lists[key]) == len(times)]
        columns = {"time" if time == "x" else time: times}
        columns |= {"value" if len(beside) == 1 else end: lists[by_end[end]] for end in beside}
        return [by_end[time]], [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    tables = {key: from_points(value, sure=True) or value for key, value in lists.items()}
    tables = {key: value for key, value in tables.items() if is_records(value)}
    # Beside the samples there may be short lists of remarks or codes.
    sizes = {key: _size(value) for key, value in tables.items()}
    large = [key for key in tables if 5 * sizes[key] > max(sizes.values())]
    if len(large) > 1 and len({tuple(tables[key][0]) for key in large}) == 1:
        return large, [{"field": key} | row for key in large for row in tables[key]]
    return (large, tables[large[0]]) if len(large) == 1 else ([], [])


def _size(records: list[Fields]) -> int:
    inner = [own for own in flatten(records[0]).values() if own and isinstance(own, list)]
    return len(records) * max((_size(own) if is_records(own) else len(own) for own in inner), default=1)


def _name(fields: Fields, guess: bool) -> str | None:
    """The key that names a series, unless one is plainly a tag already."""
    texts = [key for key, value in fields.items() if isinstance(value, str) and not looks_like_time(value)]
    if not guess or any(map(words.is_tag_name, fields)):
        return None
    return next((key for key in texts if words.is_tag_name(key.rpartition(".")[2])), next(iter(texts), None))


def from_points(value: Any, sure: bool) -> list[Fields]:
    """A list of [time, value] or [value, time] as records. Unless `sure`, the time must be a date."""
    if not isinstance(value, list) or not value or not all(isinstance(own, list) for own in value):
        return []
    width = len(value[0])
    if width < 2 or any(len(own) != width for own in value) or (width > 2 and not sure):
        return []
    if width == 2 and _is_date(value[0][1]) and not _is_date(value[0][0]):
        return [{"time": time, "value": own} for own, time in value]
    if not (
        isinstance(value[0][0], str) or _is_date(value[0][0]) or (sure and _rises([own[0] for own in value]))
    ):
        return []
    names = ["time", "value"] if width == 2 else ["time", *map(str, range(1, width))]
    return [dict(zip(names, own, strict=True)) for own in value]


def _from_mapping(value: Any) -> list[list[Any]]:
    """An object from times to values, as pairs."""
    if not isinstance(value, dict) or not all(map(_is_date, itertools.islice(value, 3))):
        return []
    return (
        [] if any(isinstance(own, dict | list) for own in value.values()) else list(map(list, value.items()))
    )


def _is_date(cell: Any) -> bool:
    if is_number(cell):
        return any(6e8 < float(cell) / 1000**power < 2.85e9 for power in range(4))
    return isinstance(cell, str) and looks_like_time(cell)


def _rises(cells: list[Any]) -> bool:
    is_numeric = len(cells) > 2 and all(type(cell) in (int, float) for cell in cells)
    return is_numeric and all(first < second for first, second in itertools.pairwise(cells))
