"""Which character stands between the cells."""

from collections import Counter
from collections.abc import Sequence

from netsid.reading.containers.text.first_row import first_data_row
from netsid.reading.containers.text.rows import SPACE, STATE, VALUES, WORD, Row, split_rows


def _rows(lines: Sequence[str], separator: str) -> list[Row]:
    return [Row.of(line, cells) for line, cells in split_rows(lines, separator) if cells]


def choose_separator(lines: list[str]) -> str:
    """The one that leaves most of the text in cells that are values; then the one that fits a header."""
    filled = [line[:2000] for line in lines if line.strip()]
    if len(filled) > 2 and filled[0].count('"') % 2 and filled[1].count('"') % 2:  # a name of two lines
        filled[:2] = [f"{filled[0].rstrip()} {filled[1]}"]
    excerpt = filled if len(filled) <= 60 else filled[:30] + filled[-30:]

    def score(separator: str) -> tuple[float, bool, bool]:
        rows = [row for line in excerpt for row in _rows([line], separator)]
        cells = [pair for row in rows[len(rows) // 3 :] for pair in zip(row.cells, row.kinds, strict=False)]
        # Counting digits alone keeps the words of titles and remarks from having a say.
        digits = [(sum(map(str.isdigit, cell)) + (kind == STATE), kind in VALUES) for cell, kind in cells]
        share = sum(number for number, is_value in digits if is_value) / (sum(n for n, _ in digits) or 1)
        first = first_data_row(rows)
        if first is None:
            return 0, False, False
        width = Counter(len(row.cells) for row in rows[first:]).most_common(1)[0][0]
        headers = [row.cells for row in rows[max(0, first - 3) : first]]
        fits = any(len(cells) >= width and any(map(str.isalpha, "".join(cells))) for cells in headers)
        return round(share * 20), fits, width > 1

    text = "".join(excerpt)
    present = [separator for separator in "\t;|," if separator in text]
    # These also occur in names, such as m^3, so they must stand between values too.
    present += [separator for separator in "~^" if separator in "".join(excerpt[len(excerpt) // 2 :])]
    # A separator that does not occur stands for a single column.
    absent = [separator for separator in ",;\t" if separator not in text][:1]
    scores = {separator: score(separator) for separator in (*present, *absent, SPACE)}
    # Blanks also cut remarks into words and numbers, so they count only where no separator gives a table.
    if any(wide and share >= 10 for separator, (share, _, wide) in scores.items() if separator != SPACE):
        share, fits, wide = scores[SPACE]
        scores[SPACE] = share - 3, fits, wide
    best = max(scores, key=scores.__getitem__)
    return SPACE if best == "\t" and _is_aligned(excerpt) else best


def _is_aligned(lines: list[str]) -> bool:
    """Whether runs of tabs only line up the columns: the rows have the same cells at different places."""
    rows = [[bool(cell) for cell in row.cells] for row in _rows(lines, "\t") if len(row.cells) > 1]
    has_names = any(WORD in row.kinds for row in _rows(lines[:1], "\t"))
    return (
        has_names
        and len(set(map(sum, rows))) == 1 < len(set(map(tuple, rows)))
        and all(row[0] for row in rows)
    )
