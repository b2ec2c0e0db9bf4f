"""Step 1 of the paper: the measurements near a subsystem that stand in for its neighbors' states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from netsid.arrays import Bools, Ints
from netsid.identification.screening.signals import SHORT_GAP, Signals, after, longer_than
from netsid.identification.structure.ties import Ties
from netsid.kernels.lagged import Window
from netsid.kernels.series import Series
from netsid.options import Neighborhood, Reach
from netsid.plant.network import Network

DEFAULT_NEIGHBORHOOD = Neighborhood(outputs=Reach(radius=1), inputs=Reach(radius=0))


@dataclass(frozen=True)
class Windows:
    """The settings of the subspace step."""

    past: int
    future: int
    ridge: float
    feedthrough: bool = False
    form: str = "pbsid"


@dataclass(frozen=True)
class Omega:
    """The signals of one subsystem's vector: its own outputs, its own inputs, then the others.

    Each is a sum of rows of (y, u): one row, or for identical subsystems all that lie alike.
    """

    series: tuple[tuple[int, ...], ...]
    lags: tuple[tuple[int, ...], ...]
    outputs: int
    inputs: int

    @classmethod
    def of(cls, network: Network, i: int, neighborhood: Neighborhood, ties: Ties | None = None) -> "Omega":
        r = len(network.output_names)
        lags = {(k,): {0} for k in (*network.outputs[i], *(r + k for k in network.inputs[i]))}
        pooled: list[tuple[tuple[int, ...], tuple[int, ...]]] = []
        for reach, owned, base in zip(
            neighborhood.reaches(), (network.outputs, network.inputs), (0, r), strict=True
        ):
            if not reach.lags:
                continue
            for j in (i, *([] if ties else network.halo([i], reach.radius))):
                for k in owned[j]:
                    lags.setdefault((base + k,), set()).update(reach.lags)
            for alike in ties.around(i, reach.radius) if ties else []:
                for slot in range(len(owned[i])):
                    pooled.append((tuple(base + owned[j][slot] for j in alike), reach.lags))
        pairs = [(signal, tuple(sorted(own))) for signal, own in lags.items()] + pooled
        series, all_lags = zip(*pairs, strict=True)
        return cls(series, all_lags, len(network.outputs[i]), len(network.inputs[i]))

    def columns(self, windows: Windows) -> "Columns":
        return _columns(self.lags, self.outputs, self.inputs, windows)

    def window(self, series: Series, depth: int) -> Window:
        """`series` holds the rows of (y, u)."""
        if all(len(rows) == 1 for rows in self.series):
            return Window(series, depth, [rows[0] for rows in self.series])
        return Window([series.rows[list(rows)].sum(axis=0) for rows in self.series], depth)

    def usable(self, signals: Signals, depth: int, needed: int) -> Bools:
        """The samples whose window holds no filled value, or as near to that as leaves enough of them."""
        inside = signals.age >= depth - 1
        gapped = [k for rows in self.series for k in rows if k < len(signals.y) and not signals.complete[k]]
        if not gapped:
            return inside
        measured = inside & signals.seen[[rows[0] for rows in self.series[: self.outputs]]].all(axis=0)
        filled = ~signals.seen[gapped]
        strict = measured & ~after(filled.any(axis=0), depth - 1)
        if strict.sum() >= max(4 * needed, inside.sum() / 4):
            return strict
        long_gaps = np.any([longer_than(row, SHORT_GAP) for row in filled], axis=0)
        lenient = (measured & ~after(long_gaps, depth - 1), measured)
        return next((rows for rows in lenient if rows.sum() >= 2 * needed), inside)


@dataclass(frozen=True, eq=False)
class Columns:
    """Where the regression's terms lie among the columns of a Window."""

    channels: int
    depth: int  # of the regression
    span: int  # of the Window, which for SSARX holds the future as well
    outputs: int
    future: int
    past: list[tuple[int, int]]  # Z(k), as distinct (signal, lag) pairs
    direct: list[tuple[int, int]]  # the inputs at lag 0, with feedthrough

    def at(self, pairs: Sequence[tuple[int, int]], shift: int = 0) -> Ints:
        return np.array([c * self.span + lag + shift for c, lag in pairs], dtype=np.int64)

    @cached_property
    def regressors(self) -> Ints:
        return self.at(self.past + self.direct)

    @cached_property
    def targets(self) -> Ints:
        return self.span * np.arange(self.outputs)

    @cached_property
    def shifted(self) -> Ints:
        """Future by past: the regressor `a` lags older, or -1 beyond the window."""
        index = {pair: k for k, pair in enumerate(self.past)}
        return np.array([[index.get((c, lag + a), -1) for c, lag in self.past] for a in range(self.future)])


@lru_cache(maxsize=256)
def _columns(lags: tuple[tuple[int, ...], ...], outputs: int, inputs: int, windows: Windows) -> Columns:
    ages = range(1, windows.past + 1)
    past = [(c, lag) for c, own in enumerate(lags) for lag in sorted({a + b for a in own for b in ages})]
    depth = max(lag for _, lag in past) + 1
    span = depth + (windows.future - 1 if windows.form == "ssarx" else 0)
    direct = [(outputs + c, 0) for c in range(inputs if windows.feedthrough else 0)]
    return Columns(len(lags), depth, span, outputs, windows.future, past, direct)
