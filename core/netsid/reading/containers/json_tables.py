"""JSON into a table: columns, records, rows under a list of names, or one record a line."""

import csv
import io
from collections import Counter
from typing import Any

from netsid.errors import InputError, LimitError
from netsid.reading.cells.strings import spell
from netsid.reading.containers.arrays import from_arrays, select
from netsid.reading.containers.columns import column_of, from_columns
from netsid.reading.containers.json_series import flatten, from_points, is_number, is_records, unnest
from netsid.reading.containers.json_text import nested_too_deeply, parse_json
from netsid.reading.containers.text.decoding import Text
from netsid.reading.containers.text.delimited import read_delimited
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing

_BYTES_PER_CELL = 0.5  # Python's objects take some 16 times the size of their JSON


def read_json(text: Text, context: Context) -> Table:
    most = int(_BYTES_PER_CELL * context.limits.max_cells)
    start = text.file.tell()
    if text.file.seek(0, io.SEEK_END) > most:
        raise LimitError(
            "too-large", f"JSON may have {most:,} bytes, half of max_cells. Export it as CSV or Parquet."
        )
    text.file.seek(start)
    document = parse_json(text.file.read().decode())
    try:
        table = _table(document, context)
        table.unread |= _unread(document, table)
    except RecursionError:
        raise nested_too_deeply() from None
    return table


def _unread(document: Any, table: Table) -> dict[str, int]:
    """The lists of numbers that gave no column, if the table is too small to have taken them in."""
    found = _count_numbers(document, "")
    if (excess := found.total() - table.values.size) <= 0:
        return {}
    known = {name.rpartition(".")[2] for name in table.names}
    left = Counter({path: n for path, n in found.items() if path.rpartition(".")[2] not in known}) or found
    return {path: round(excess * n / left.total()) for path, n in left.most_common(6)}


def _count_numbers(value: Any, path: str) -> "Counter[str]":
    """By the keys that lead to them. A long list is judged by some of its items."""
    found: Counter[str] = Counter()
    if isinstance(value, dict):
        for key, own in value.items():
            found.update(_count_numbers(own, path if key[:1].isdigit() else f"{path}.{key}".lstrip(".")))
    elif isinstance(value, list):
        stride = 1 + len(value) // 50
        for own in value[::stride]:
            found.update({key: stride * times for key, times in _count_numbers(own, path).items()})
    elif is_number(value):
        found[path] = 1
    return found


def _table(document: Any, context: Context) -> Table:
    if is_records(document):
        return _records([record for row in document for record in unnest(row)], context)
    if isinstance(document, list) and document and all(map(is_records, document)):  # a list for each tag
        return _table([record for own in document for record in own], context)
    if isinstance(document, list):
        return _rows([row if isinstance(row, list) else [row] for row in document], context)
    names = next((document[key] for key in ("columns", "header", "names") if key in document), None)
    rows = next((document[key] for key in ("data", "rows", "values") if key in document), None)
    if isinstance(names, list) and isinstance(rows, list) and all(isinstance(row, list) for row in rows):
        if any(len(row) != len(names) for row in rows):
            raise InputError(
                "malformed-table", f"Each row must have a cell for each of the {len(names)} columns."
            )
        columns = [(str(name), column_of([row[at] for row in rows])) for at, name in enumerate(names)]
        if isinstance(index := document.get("index"), list) and len(index) == len(rows):
            columns.insert(0, ("", column_of(index)))
        return from_columns(columns, len(rows), context)
    inner = list(document.values())
    if inner and all(_is_flat(own) for own in inner):  # as pandas writes a table, by column or by row
        if all(key[:1].isdigit() for key in document) and not all(key[:1].isdigit() for key in inner[0]):
            return _records([{"": key} | own for key, own in document.items()], context)
        keys = list(dict.fromkeys(key for own in inner for key in own))
        context.limits.check_shape(len(keys), len(inner))
        columns = [(name, column_of([own.get(key) for key in keys])) for name, own in document.items()]
        return from_columns([("", column_of(keys)), *columns], len(keys), context)
    holders = [own for own in inner if isinstance(own, dict | list) and not _is_flat(own)]
    if len(holders) == 1 and isinstance(holders[0], dict) and not context.options.variables:
        settings = {key: own for key, own in document.items() if not isinstance(own, dict)}
        return _table(settings | holders[0], context)
    return _members(flatten(document), context)


def _members(members: dict[str, Any], context: Context) -> Table:
    """An object of arrays, or one that wraps the table among other things."""
    members = {name: members[name] for name in select(list(members), context)}
    lists = [own for own in members.values() if isinstance(own, list)]
    # Rows of two numbers are a matrix, unless the first is a date or all the lists count it alike.
    starts = {str([row[:1] for row in own[:1] if isinstance(row, list)]) for own in lists}
    are_pairs = len(lists) > 1 and len(starts) == 1 and all(from_points(own, sure=True) for own in lists)
    points = {name: found for name, own in members.items() if (found := from_points(own, are_pairs))}
    if len(points) == len(lists) == 1 and not isinstance(lists[0][0][0], str):
        return _records(unnest(members | {"key of series": next(iter(points))}), context)
    members |= points
    tables = {name: own for name, own in members.items() if is_records(own)}
    tables = {name: own for name, own in tables.items() if any(map(_has_number, own))} or tables
    largest = max((len(own) for own in members.values() if isinstance(own, list)), default=0)
    tables = {name: own for name, own in tables.items() if 10 * len(own) > largest}
    if len(tables) > 1:
        if len({tuple(own[0]) for own in tables.values()}) > 1:
            raise InputError(
                "several-tables", f"The JSON has several tables, {listing(tables)}. Set variables to one."
            )
        rows = [{"tag": name} | flat for name, own in tables.items() for row in own for flat in unnest(row)]
        return _records(rows, context)
    if tables:
        return _table(next(iter(tables.values())), context)
    arrays = {name: own for name, own in members.items() if own is not None and not is_records(own)}
    return from_arrays(arrays, context)


def _has_number(record: dict[str, Any]) -> bool:
    return any(isinstance(cell, int | float | dict | list) for cell in record.values())


def _is_flat(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(own, dict | list) for own in value.values())


def _records(records: list[dict[str, Any]], context: Context) -> Table:
    nested = {key for record in records[:100] for key, own in record.items() if own and isinstance(own, list)}
    names = list(dict.fromkeys(key for record in records for key in record if key not in nested))
    if nested:
        context.note(
            "ignored-columns", f"Left out {count(len(nested), 'nested column')}: {listing(sorted(nested))}."
        )
    context.limits.check_shape(len(records), len(names))
    columns = [(name, column_of([record.get(name) for record in records])) for name in names]
    table = from_columns(columns, len(records), context)
    table.has_blanks = any(len(record) < len(names) for record in records)
    return table


def _rows(rows: list[list[Any]], context: Context) -> Table:
    if not any(isinstance(cell, str) for row in rows for cell in row):
        return from_arrays({"": rows}, context)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [(spell(cell) or "").replace("\r", " ").replace("\0", "") for cell in row] for row in rows
    )
    body = text.getvalue()
    return read_delimited(Text(io.BytesIO(body.encode()), body.count("\n") + 1), context, ",")
