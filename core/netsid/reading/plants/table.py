"""A table with a row for each subsystem."""

import io
import itertools
import re
from collections import defaultdict
from typing import Any

from netsid.errors import suggest
from netsid.reading.cells.vocabulary import plain
from netsid.reading.containers.text.rows import SPACE, is_comment, split_rows
from netsid.reading.plants.lines import invalid_line, split_names
from netsid.reading.wording import quote

_FIELDS = {
    word: field
    for field, words in {
        "name": "name subsystem subsystemname",
        "inputs": "input inputs",
        "outputs": "output outputs",
        "neighbors": "neighbor neighbors neighbour neighbours",
        "shared_inputs": "sharedinput sharedinputs",
        "notes": "note notes comment comments remark remarks description",
    }.items()
    for word in words.split()
}
_TOP_ROWS = 30


def from_text(text: str, separator: str | None) -> dict[str, Any] | None:
    """The fields of a plant; None if the text has no row of a plant's column names."""
    lines = io.StringIO(text, newline="\n").readlines()
    told = {"tab": "\t", "space": SPACE}.get(separator or "", separator)
    headers = [
        (known, own, line)
        for own in told or ",;\t|" + SPACE
        for line, cells in split_rows(lines[:_TOP_ROWS], own, width=2)
        if cells and not is_comment(cells) and ":" not in cells[0]
        if (known := len({_field(cell) for cell in cells} - {None})) > 1
    ]
    if not headers:
        return None
    _, separator, first = max(headers, key=lambda header: header[0])
    width = lines[first - 1].count(separator) + 1
    (_, header), *rows = split_rows(lines[first - 1 :], separator, first, width)
    return _plant(header or [], first, rows)


def _field(heading: str) -> str | None:
    """Columns may be numbered, as "input 1" and "input 2"."""
    return None if heading.endswith(":") else _FIELDS.get(re.sub(r"[\W\d_]", "", plain(heading)))


def _plant(header: list[str], first: int, rows: list[tuple[int, list[str] | None]]) -> dict[str, Any]:
    fields = _check_header(header, first)
    subsystems: list[dict[str, Any]] = []
    shared: list[str] = []
    for line, cells in rows:
        if cells is None:
            raise invalid_line(line, "has a quotation mark that is never closed. Close or remove it.")
        if not cells or cells == header or re.match(r"#+\s|//", cells[0]):
            continue
        found: defaultdict[str, list[str]] = defaultdict(list)
        for column, (field, cell) in enumerate(itertools.zip_longest(fields, cells)):
            if cell and field:
                found[field] += [cell] if field == "name" else split_names(cell)
            elif cell and (column or not cell.isdigit()):  # pandas numbers the rows
                raise invalid_line(
                    line,
                    f"has {quote(cell)} in a column without a name. Put a cell with several names in "
                    "quotation marks.",
                )
        shared += found["shared_inputs"]
        lists = {field: found[field] for field in ("inputs", "outputs", "neighbors")}
        if found["name"]:
            subsystems.append({"name": found["name"][0], "line": line, **lists})
        elif subsystems:  # under a merged cell, the rows carry on
            for field, names in lists.items():
                subsystems[-1][field] += names
        elif any(lists.values()):
            raise invalid_line(line, "has no name. Give each subsystem one.")
    if not subsystems:
        raise invalid_line(first, "has no subsystem below it. Give each a row.")
    known = {own["name"] for own in subsystems}
    for own in subsystems:
        line = own.pop("line")
        if not own["outputs"]:
            raise invalid_line(line, f"gives {quote(own['name'])} no outputs. Each subsystem needs one.")
        own["neighbors"] = [name for cell in own["neighbors"] for name in _between_blanks(cell, known)]
    return {"subsystems": subsystems, "shared_inputs": list(dict.fromkeys(shared))}


def _between_blanks(cell: str, names: set[str]) -> list[str]:
    return cell.split() if cell not in names and names.issuperset(cell.split()) else [cell]


def _check_header(header: list[str], line: int) -> list[str | None]:
    fields = list(map(_field, header))
    seen = set()
    for heading, field in zip(header, fields, strict=True):
        if heading and field is None:
            hint = suggest(heading, dict.fromkeys(_FIELDS.values()))
            raise invalid_line(line, f"has the unknown column {quote(heading)}. {hint}")
        key = field, "" if field == "name" else re.sub(r"\D", "", heading)
        if key in seen and field not in (None, "notes"):
            raise invalid_line(line, f"has the column {quote(heading)} twice. Merge or number them.")
        seen.add(key)
    if absent := [field for field in ("name", "outputs") if field not in fields]:
        raise invalid_line(line, f"lacks the column {absent[0]!r}. Add it.")
    return fields
