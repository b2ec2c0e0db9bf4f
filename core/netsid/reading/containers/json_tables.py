"""JSON into a table: columns, records, rows under a list of names, or one record a line."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from netsid.errors import InputError, LimitError
from netsid.reading.cells.strings import spell
from netsid.reading.containers.arrays import from_arrays, select
from netsid.reading.containers.columns import column_of, from_columns
from netsid.reading.containers.text.decoding import Text
from netsid.reading.containers.text.delimited import read_delimited
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import listing

_LEAD = r"(?:\s*(?:```|//)[^\n]*\n)*\s*"
_START = re.compile(_LEAD + r"""(?=\{\s*["}/]|\[\s*(?:[\[{\]]|(?:-?[\d.]+|null|NaN)\s*[,\]]))""")
_LENIENCY = re.compile(r'("(?:[^"\\]|\\.)*+")|//[^\n]*|```|,(?=\s*[\]}])')
_BYTES_PER_CELL = 0.5  # Python's objects take some 16 times the size of their JSON


def is_json(head: bytes) -> bool:
    return bool(_START.match(head.decode(errors="ignore")))


def read_json(text: Text, context: Context) -> Table:
    most = int(_BYTES_PER_CELL * context.limits.max_cells)
    start = text.file.tell()
    if text.file.seek(0, io.SEEK_END) > most:
        raise LimitError(
            "too-large", f"JSON may have {most:,} bytes, half of max_cells. Export it as CSV or Parquet."
        )
    text.file.seek(start)
    source = text.file.read().decode()
    try:
        try:
            documents = list(_documents(source))
        except json.JSONDecodeError:
            blanked = re.sub(r"^\s*```\w*", "", source)
            documents = list(_documents(_LENIENCY.sub(lambda match: match[1] or "", blanked)))
        return _table(documents[0] if len(documents) == 1 else documents, context)
    except json.JSONDecodeError as error:
        raise InputError(
            "corrupt-file", f"The JSON is broken at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except RecursionError:
        raise InputError("corrupt-file", "The JSON is nested too deeply to be a table.") from None


def _documents(source: str) -> Iterator[Any]:
    decoder, blanks, at = (
        json.JSONDecoder(object_pairs_hook=_object, parse_int=_integer),
        re.compile(r"\S"),
        0,
    )
    while match := blanks.search(source, at):
        document, at = decoder.raw_decode(source, match.start())
        yield document


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 30 else float(digits)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {key if key.isascii() else spell(key) or "": value for key, value in pairs}
    if len(found) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError("malformed-table", f"A JSON object has the key {key!r} twice. Rename one.")
    return found


def _table(document: Any, context: Context) -> Table:
    if _is_records(document):
        return _records([record for row in document for record in _unnest(row)], context)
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
    return _members(_flatten(document), context)


def _members(members: dict[str, Any], context: Context) -> Table:
    """An object of arrays, or one that wraps the table among other things."""
    members = {name: members[name] for name in select(list(members), context)}
    members = {name: _as_records(own) for name, own in members.items()}
    tables = {name: own for name, own in members.items() if _is_records(own)}
    tables = {name: own for name, own in tables.items() if any(map(_has_number, own))} or tables
    largest = max((len(own) for own in members.values() if isinstance(own, list)), default=0)
    tables = {name: own for name, own in tables.items() if 10 * len(own) > largest}
    if len(tables) > 1:
        if len({tuple(own[0]) for own in tables.values()}) > 1:
            raise InputError(
                "several-tables", f"The JSON has several tables, {listing(tables)}. Set variables to one."
            )
        return _records(
            [{"tag": name} | _flatten(row) for name, own in tables.items() for row in own], context
        )
    if tables:
        return _table(next(iter(tables.values())), context)
    arrays = {name: own for name, own in members.items() if own is not None and not _is_records(own)}
    return from_arrays(arrays, context)


def _as_records(value: Any) -> Any:
    """A list of [time, value] pairs as records."""
    if isinstance(value, list) and all(isinstance(own, list) and len(own) == 2 for own in value):
        return (
            [{"time": time, "value": own} for time, own in value]
            if value and isinstance(value[0][0], str)
            else value
        )
    return value


def _has_number(record: dict[str, Any]) -> bool:
    return any(isinstance(cell, int | float | dict | list) for cell in record.values())


def _is_flat(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(own, dict | list) for own in value.values())


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _unnest(record: dict[str, Any]) -> list[dict[str, Any]]:
    """A record that holds a list of records, as a tag holds its samples, stands for each of them."""
    flat = _flatten(record)
    nested = [key for key, value in flat.items() if _is_records(value)]
    if len(nested) != 1:
        return [flat]
    rows = flat.pop(nested[0])
    return [flat | _flatten(row) for row in rows]


def _records(records: list[dict[str, Any]], context: Context) -> Table:
    names = list(dict.fromkeys(key for record in records for key in record))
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
