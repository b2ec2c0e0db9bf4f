"""The last step of every reading: named channels as a dataset."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from netsid.arrays import Floats
from netsid.data.dataset import Dataset, Reading, column_blocks
from netsid.findings import condense
from netsid.reading.context import Context
from netsid.reading.table import check_names
from netsid.reading.wording import count, listing, quote


def finish(
    names: list[str],
    units: Sequence[str | None],
    values: Floats,
    sample_time: float | None,
    start: float | None,
    context: Context,
) -> Dataset:
    """The dataset, with unique names and a count of what is missing."""
    missing = np.zeros(len(names), dtype=int)
    for block in column_blocks(*values.shape):
        if not (finite := np.isfinite(values[:, block])).all():
            values[:, block][~finite] = np.nan
            missing[block] = len(values) - finite.sum(axis=0)
    check_names(names)
    names = _unique(names, context)
    if missing.any():
        worst = int(np.argmax(missing))
        context.note(
            "missing-values",
            f"Missing values: {missing.sum():,} of {values.size:,}, in "
            f"{count(np.count_nonzero(missing), 'channel')}; most in {quote(names[worst])}. "
            "Fits and scores leave them out.",
            "warning" if missing[worst] > len(values) / 2 else "info",
            names[worst],
        )
    reading, findings = Reading(**context.facts), condense(context.findings)
    return Dataset(names, values, sample_time, start, units=units, findings=findings, reading=reading)


def _unique(names: list[str], context: Context) -> list[str]:
    taken = set(names)
    if len(taken) == len(names):
        return names
    seen: Counter[str] = Counter()
    result, renamed = [], []
    for name in names:
        seen[name] += 1
        if seen[name] > 1:
            while f"{name} ({seen[name]})" in taken:
                seen[name] += 1
            renamed.append(f"{name} ({seen[name]})")
            result.append(renamed[-1])
        else:
            result.append(name)
    context.note(
        "repeated-names",
        f"Some columns have the same name. The later ones are named {listing(renamed)}.",
        "warning",
    )
    return result
