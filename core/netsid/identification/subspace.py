"""Steps 1 and 2 of the paper: each subsystem's state from the measurements near it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.lagged import Window, batches, ridge_solve
from netsid.identification.patch import Patch, after, longer_than
from netsid.identification.ties import Ties
from netsid.network import Network
from netsid.options import Neighborhood, Reach

DEFAULT_NEIGHBORHOOD = Neighborhood(outputs=Reach(radius=1), inputs=Reach(radius=0))
SHORT_GAP = 3  # samples that interpolation bridges tolerably
_BATCH_BYTES = 4_000_000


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

    signals: tuple[tuple[int, ...], ...]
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
        signals, all_lags = zip(*pairs, strict=True)
        return cls(signals, all_lags, len(network.outputs[i]), len(network.inputs[i]))

    def columns(self, windows: Windows) -> "Columns":
        return _columns(self.lags, self.outputs, self.inputs, windows)

    def window(self, patch: Patch, depth: int) -> Window:
        r = len(patch.y)

        def signal(rows: tuple[int, ...]) -> Floats:
            parts = [patch.y[k] if k < r else patch.u[k - r] for k in rows]
            return parts[0] if len(parts) == 1 else sum(parts, np.zeros(patch.y.shape[1]))

        return Window([signal(rows) for rows in self.signals], depth)

    def usable(self, patch: Patch, depth: int, needed: int) -> Bools:
        """The samples whose window holds no filled value, or as near to that as leaves enough of them."""
        inside = patch.age >= depth - 1
        gapped = [k for rows in self.signals for k in rows if k < len(patch.y) and not patch.complete[k]]
        if not gapped:
            return inside
        measured = inside & patch.seen[[rows[0] for rows in self.signals[: self.outputs]]].all(axis=0)
        filled = ~patch.seen[gapped]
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


@dataclass(frozen=True)
class StateEstimate:
    x: Floats  # states by samples, each of about unit variance
    usable: list[Bools]  # by subsystem: the samples at which its state rests on measurements
    singular_values: list[Floats]


def estimate_states(
    patch: Patch, omegas: Sequence[Omega], windows: Windows, orders: Sequence[int], *, pooled: bool = False
) -> StateEstimate:
    """x_i(k) = W_i Z_i(k) for every subsystem; with `pooled`, one W for all."""
    offsets = np.concatenate([[0], np.cumsum(orders)])
    x = np.empty((offsets[-1], patch.y.shape[1]))
    usable: dict[int, Bools] = {}
    values: dict[int, Floats] = {}
    common = _pooled_map(patch, omegas, windows) if pooled else None
    for members, columns, views, rows in _windows(patch, omegas, windows):
        if common is None:
            covariances = np.array([view.covariance(row) for view, row in zip(views, rows, strict=True)])
            maps, sigmas = state_maps(covariances, columns, windows)
        for k, i in enumerate(members):
            weights, values[i] = common or (maps[k], sigmas[k])
            views[k].filter(weights[: orders[i]], x[offsets[i] : offsets[i + 1]])
            usable[i] = rows[k]
    everyone = range(len(omegas))
    return StateEstimate(x, [usable[i] for i in everyone], [values[i] for i in everyone])


def _windows(
    patch: Patch, omegas: Sequence[Omega], windows: Windows
) -> Iterator[tuple[list[int], Columns, list[Window], list[Bools]]]:
    """Batches of subsystems whose regressions have one shape, small enough to stay in cache."""
    shapes = [omega.columns(windows) for omega in omegas]
    largest = max(c.channels * (patch.y.shape[1] + c.channels * c.span**2) for c in shapes)
    for members in batches(shapes, max(_BATCH_BYTES // (8 * largest), 1)):
        columns = shapes[members[0]]
        views = [omegas[i].window(patch, columns.span) for i in members]
        yield (
            members,
            columns,
            views,
            [omegas[i].usable(patch, columns.span, len(columns.past)) for i in members],
        )


def _pooled_map(patch: Patch, omegas: Sequence[Omega], windows: Windows) -> tuple[Floats, Floats]:
    trusted = informed(patch)
    total, count = 0.0, 0
    for members, _, views, rows in _windows(patch, omegas, windows):
        for i, view, row in zip(members, views, rows, strict=True):
            if trusted[i]:
                total, count = total + view.covariance(row) * row.sum(), count + row.sum()
    maps, sigmas = state_maps(np.asarray(total / max(count, 1))[None], omegas[0].columns(windows), windows)
    return maps[0], sigmas[0]


def informed(patch: Patch) -> Bools:
    """The subsystems worth pooling: measured, and if any such exist, with all neighbors measured too."""
    network = patch.network
    measured = patch.observed
    surrounded = measured & np.array([measured[list(near)].all() for near in network.neighbors])
    return np.asarray(surrounded if surrounded.any() else measured if measured.any() else ~measured)


def regress_outputs(covariances: Floats, columns: Columns, ridge: float) -> Floats:
    """The coefficients of y_i(k) on Z(k): batch by outputs by regressors."""
    z = columns.regressors
    gram = covariances[:, z[:, None], z]
    weight = ridge * np.einsum("bii->bi", gram)
    return ridge_solve(gram, covariances[:, z[:, None], columns.targets], weight).swapaxes(1, 2)


def state_maps(covariances: Floats, columns: Columns, windows: Windows) -> tuple[Floats, Floats]:
    """The maps from a Window to states, best first, and the singular values that rank them.

    M Z(k) is the part of the future outputs that the past explains. With U S^2 U' = M cov(Z) M',
    the state is x = S^-1 U' M Z.
    """
    theta = regress_outputs(covariances, columns, windows.ridge)
    z = columns.at(columns.past)
    if windows.form == "ssarx":
        M = _canonical_map(covariances, theta, columns, windows.ridge)
    else:
        padded = np.concatenate([theta, np.zeros((*theta.shape[:2], 1))], axis=2)
        M = padded[:, :, columns.shifted].reshape(len(theta), -1, len(z))
    variances, U = np.linalg.eigh(M @ covariances[:, z[:, None], z] @ M.swapaxes(1, 2))
    sigmas = np.sqrt(variances[:, ::-1].clip(0))
    maps = np.zeros((*M.shape[:2], covariances.shape[1]))
    maps[:, :, z] = (
        U[:, :, ::-1].swapaxes(1, 2) @ M / np.maximum(sigmas, 1e-7 * sigmas[:, :1] + 1e-30)[..., None]
    )
    return maps, sigmas


def _canonical_map(covariances: Floats, theta: Floats, columns: Columns, ridge: float) -> Floats:
    """SSARX: regress on Z the whitened future outputs, less what the future data explain of them."""
    batch, r, lead = len(theta), columns.outputs, columns.future - 1
    terms = columns.past + columns.direct
    known = set(columns.past)
    corrected = np.zeros((batch, columns.future, r, covariances.shape[1]))
    for a in range(columns.future):
        corrected[:, a, np.arange(r), columns.targets + lead - a] = 1.0
        newer = [k for k, (c, lag) in enumerate(terms) if (c, lag - a) not in known]
        corrected[:, a][:, :, columns.at([terms[k] for k in newer], lead - a)] -= theta[:, :, newer]
    future = corrected.reshape(batch, -1, covariances.shape[1])
    variances, V = np.linalg.eigh(future @ covariances @ future.swapaxes(1, 2))
    whitened = (V / np.sqrt(np.maximum(variances, 1e-6 * variances[:, -1:] + 1e-30))[:, None]).swapaxes(
        1, 2
    ) @ future
    z = columns.at(columns.past, lead)
    gram = covariances[:, z[:, None], z]
    weight = ridge * np.einsum("bii->bi", gram)
    return ridge_solve(gram, covariances[:, z] @ whitened.swapaxes(1, 2), weight).swapaxes(1, 2)
