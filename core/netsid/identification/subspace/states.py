"""Step 2 of the paper: each subsystem's state from the measurements near it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.identification.screening.signals import Signals
from netsid.identification.subspace.neighborhood import Columns, Omega, Windows
from netsid.kernels.lagged import Window, batches, ridge_solve
from netsid.kernels.series import Series

_BATCH_BYTES = 500_000


@dataclass(frozen=True)
class StateEstimate:
    x: Floats  # states by samples, each of about unit variance
    usable: list[Bools]  # by subsystem: the samples at which its state rests on measurements
    singular_values: list[Floats]


def estimate_states(
    signals: Signals,
    omegas: Sequence[Omega],
    windows: Windows,
    orders: Sequence[int],
    *,
    pooled: bool = False,
) -> StateEstimate:
    """x_i(k) = W_i Z_i(k) for every subsystem; with `pooled`, one W for all."""
    offsets = np.concatenate([[0], np.cumsum(orders)])
    x = np.empty((offsets[-1], signals.y.shape[1]))
    usable: dict[int, Bools] = {}
    values: dict[int, Floats] = {}
    common = _pooled_map(signals, omegas, windows) if pooled else None
    for members, columns, views, rows in _windows(signals, omegas, windows):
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
    signals: Signals, omegas: Sequence[Omega], windows: Windows
) -> Iterator[tuple[list[int], Columns, list[Window], list[Bools]]]:
    """Batches of subsystems whose regressions have one shape, small enough to stay in cache."""
    shapes = [omega.columns(windows) for omega in omegas]
    largest = max((c.channels * c.span) ** 2 for c in shapes)
    series = Series([*signals.y, *signals.u], max(columns.span for columns in shapes))
    for members in batches(shapes, max(_BATCH_BYTES // (8 * largest), 1)):
        columns = shapes[members[0]]
        views = [omegas[i].window(series, columns.span) for i in members]
        yield (
            members,
            columns,
            views,
            [omegas[i].usable(signals, columns.span, len(columns.past)) for i in members],
        )


def _pooled_map(signals: Signals, omegas: Sequence[Omega], windows: Windows) -> tuple[Floats, Floats]:
    trusted = informed(signals)
    total, count = 0.0, 0
    for members, _, views, rows in _windows(signals, omegas, windows):
        for i, view, row in zip(members, views, rows, strict=True):
            if trusted[i]:
                total, count = total + view.covariance(row) * row.sum(), count + row.sum()
    maps, sigmas = state_maps(np.asarray(total / max(count, 1))[None], omegas[0].columns(windows), windows)
    return maps[0], sigmas[0]


def informed(signals: Signals) -> Bools:
    """The subsystems worth pooling: measured, and if any such exist, with all neighbors measured too."""
    network = signals.network
    measured = signals.observed
    surrounded = measured & np.array([measured[list(near)].all() for near in network.neighbors])
    return np.asarray(surrounded if surrounded.any() else measured if measured.any() else ~measured)


def regress_outputs(covariances: Floats, columns: Columns, ridge: float) -> Floats:
    """The coefficients of y_i(k) on Z(k): batch by outputs by regressors."""
    z = columns.regressors
    gram = covariances.take(z, axis=1).take(z, axis=2)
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
    maps = np.zeros((*M.shape[:2], covariances.shape[1]))
    maps[:, :, z] = M
    variances, U = np.linalg.eigh(maps @ covariances @ maps.swapaxes(1, 2))
    sigmas = np.sqrt(variances[:, ::-1].clip(0))
    maps = U[:, :, ::-1].swapaxes(1, 2) @ maps / np.maximum(sigmas, 1e-7 * sigmas[:, :1] + 1e-30)[..., None]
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
