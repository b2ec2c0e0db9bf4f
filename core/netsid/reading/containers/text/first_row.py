"""Where the rows of data begin."""

from collections.abc import Sequence

from netsid.reading.containers.text.rows import (
    BLANK,
    MISSING,
    NUMBER,
    STATE,
    TIME,
    VALUES,
    WORD,
    Row,
    is_comment,
)


def typical_kinds(rows: Sequence[Row]) -> str:
    """The pattern of the rows that hold the most values; settings such as "Gain,5" count for little."""
    weights: dict[str, float] = {}
    for row in rows:
        values = sum(map(row.kinds.count, VALUES))
        setting = row.kinds[0] == WORD and (TIME not in row.kinds or values == 1)
        weight = 0 if is_comment(row.cells) else values * values * (0.05 if setting else 1)
        weights[row.kinds] = weights.get(row.kinds, 0) + weight
    return max(weights, key=weights.__getitem__) if any(weights.values()) else ""


def key_column(kinds: str) -> int:
    return next(kinds.index(kind) for kind in (TIME, NUMBER, STATE, kinds[0]) if kind in kinds)


def first_data_row(rows: list[Row], after: int = 0) -> int | None:
    """Find a typical row with data below it, then go up for as long as the rows are data."""
    top = sum(row.line <= after for row in rows)
    typical = typical_kinds(rows[top:])
    if not typical:
        lost = [not row.kinds.strip(MISSING + BLANK) for row in rows]
        return lost.index(True, top) if any(lost[top:]) else None
    key = key_column(typical)

    def is_data(row: Row) -> bool:
        kinds = row.kinds.ljust(len(typical), BLANK)
        if is_comment(row.cells) or (kinds[0] == WORD and typical[0] == BLANK):
            return False
        if kinds[key] == typical[key] != STATE:
            return True
        if not any(kind in kinds for kind in VALUES) and (typical[key] == TIME or _is_dashes(row)):
            return False
        pairs = [(own, usual) for own, usual in zip(kinds, typical, strict=False) if usual in VALUES]
        foreign = any(own in (WORD, STATE, TIME) and own != usual for own, usual in pairs)
        return (
            not foreign and any(own != BLANK for own, _ in pairs) and kinds.count(WORD) <= typical.count(WORD)
        )

    matches = [at for at in range(top, len(rows)) if rows[at].kinds == typical and is_data(rows[at])]
    if not matches:
        return None
    first = next((at for at in matches if all(map(is_data, rows[at + 1 : at + 2]))), matches[0])
    for at in range(first - 1, top - 1, -1):
        if is_data(rows[at]):
            first = at
        elif not _interrupts_data(rows, at, typical):
            break
    if first == top and not after and _is_numbered_header(rows[first:]):
        return first + 1
    return first


def _is_dashes(row: Row) -> bool:
    """A rule under the names, or a row of units where there are none."""
    return not "".join(row.cells).strip("-_")


def _interrupts_data(rows: list[Row], at: int, typical: str) -> bool:
    """Whether a row is a remark, a repeated header or a spoiled sample, and so not the top of the table."""
    if any(row.cells == rows[at].cells for row in rows[:at]):
        return True
    row = rows[at]
    if len(row.cells) == 1 < len(typical):
        return at > 0 and len(rows[at - 1].cells) > 1
    # A historian's word for a time or a first number, with data above it.
    is_sample = any(kind in row.kinds for kind in VALUES) or len(set(row.cells)) == 1
    return is_sample and at > 0 and rows[at - 1].kinds == typical and len(row.kinds) == len(typical)


def _is_numbered_header(rows: list[Row]) -> bool:
    """Whether the first row is 0,1,2,..., as pandas names columns, above columns of fractions."""
    cells = rows[0].cells[rows[0].cells[0] == "" :]
    if len(rows) < 3 or len(rows[0].cells) < 2 or cells != [str(i) for i in range(len(cells))]:
        return False
    return not any(cell.lstrip("-").isdigit() for row in rows[1:4] for cell in row.cells[-len(cells) :])
