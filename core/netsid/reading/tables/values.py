"""The columns that hold measurements."""

from collections import Counter

import numpy as np

from netsid.arrays import Bools
from netsid.errors import InputError
from netsid.reading.cells import vocabulary as words
from netsid.reading.context import Context
from netsid.reading.table import Table, unread_numbers
from netsid.reading.wording import count, listing


def value_columns(table: Table, taken: set[int], is_long: bool, context: Context) -> list[int]:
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
    if not columns and table.unread:
        names = sorted(table.unread, key=table.unread.__getitem__, reverse=True)
        raise unread_numbers(names, sum(table.unread.values()), 0, "variables")
    if not columns:
        raise InputError(
            "no-data",
            f"None of the columns {listing(map(table.name, range(len(table.names))))} holds measurements. "
            "Check the export, or set separator, decimal, header_row or value_column.",
        )
    return columns


def report_columns(table: Table, columns: list[int], used: set[int], context: Context) -> None:
    used = {*columns, *used}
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


def logged_rows(table: Table, columns: list[int]) -> Bools:
    """The rows in which any of the columns has an entry."""
    logged = np.zeros(len(table), dtype=bool)
    for column in columns:
        logged |= ~np.isnan(table.values[:, column])
        if logged.all():
            break
    return logged
