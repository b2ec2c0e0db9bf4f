"""A file whose numbers were mostly not understood is refused, not returned in part."""

import re
from collections import Counter

import pyarrow.compute as pc

from netsid.reading.cells.strings import Strings
from netsid.reading.context import Context
from netsid.reading.table import Table, unread_numbers
from netsid.reading.wording import listing

_MEASUREMENT = r"(^|[^0-9.,:/-])-?[0-9]+[.,][0-9]+($|[^0-9.,:/-])|^[\[(][-0-9, ]+[\])]$"


def refuse_mostly_unread(table: Table, columns: list[int], used: set[int], context: Context) -> None:
    """`columns` were read as measurements, and `used` in another role."""
    if context.options.variables or context.options.value_column:
        return
    unread = Counter(table.unread)
    for column in table.text.keys() - used:
        unread[table.name(column)] += _numbers_in_words(table.text[column])
    read = len(table) * len(columns)
    for column in table.words.keys() & columns:
        odd = sum(times for word, times in table.words[column].items() if re.search(_MEASUREMENT, word))
        unread[table.name(column)] += odd
        read -= odd
    names = [name for name, numbers in unread.most_common() if numbers]
    if unread.total() > read:
        raise unread_numbers(
            names,
            unread.total(),
            read,
            "variables" if table.unread and "parquet" not in context.facts["format"] else "value_column",
        )
    if worded := [name for name in names if name not in table.unread and unread[name] > len(table) / 2]:
        context.note(
            "unread-numbers",
            f"The numbers in {listing(worded)} stand among other text, and were not read. If they are "
            "measurements, export each in a column of its own.",
            "warning",
        )


def _numbers_in_words(text: Strings) -> int:
    """An estimate. A setting or a description that the rows repeat is no measurement."""
    known = text.drop_null()
    sample = known[:1000]
    found = sample.filter(pc.match_substring_regex(sample, _MEASUREMENT))
    is_varied = len(pc.unique(found)) > max(3, len(found) / 10)
    return len(found) * len(known) // len(sample) if is_varied else 0
