"""Following a record that starts in motion and has gaps.

The predictor is a fixed linear filter from inputs and outputs to innovations. Its initial state and
the cells that are missing are the unknowns of one least-squares problem, which LSQR solves with a
run forward and an adjoint run backward for each iteration. So the cost is linear in states and samples.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Sparse
from netsid.errors import InputError
from netsid.kernels.recursion import observe, respond
from netsid.statespace.matrices import StateSpace

_FADED = 1e-6
_DIVERGED = 100.0  # growth of a free response over the second half of a record
_ITERATIONS = 150
_ASSUMED_NOISE = 1e-4  # relative to an output's spread, where the model knows no better


@dataclass(frozen=True, eq=False)
class Track:
    """Samples by channels, without gaps."""

    u: Floats
    x: Floats
    y: Floats  # as the model has it one step ahead
    following: Floats  # the state after the last sample


def free_running(model: StateSpace) -> StateSpace:
    """The model without its predictor's gain, so that outputs correct nothing."""
    return replace(model, K=sp.csr_array(model.K.shape))


def settling(A: Sparse, samples: int) -> int | None:
    """After how many samples an initial state is forgotten, at most `samples`; None if it blows up."""
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    A = A.toarray() if len(x) <= 128 else A
    peak, halfway = np.abs(x), math.inf
    with np.errstate(all="ignore"):
        for k in range(1, samples):
            x = A @ x
            np.maximum(peak, size := np.abs(x), out=peak)
            if k == max(samples // 2, 50):  # before that, growth may be a matter of units
                halfway = size.max()
            if k % 8 == 0 and (size < _FADED * peak).all():
                return k
    return samples if np.abs(x).max() < _DIVERGED * halfway else None


def interpolate(u: Floats, default: Floats) -> Floats:
    """`u` with straight lines across its gaps, and `default` in a column that is all gap."""
    u, rows = u.copy(), np.arange(len(u))
    for k in np.flatnonzero(np.isnan(u).any(axis=0)):
        seen = ~np.isnan(u[:, k])
        u[:, k] = np.interp(rows, rows[seen], u[seen, k]) if seen.any() else default[k]
    return u


def carried(values: Floats) -> Floats:
    """`values` with each NaN replaced by the last number above it."""
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))
    return np.take_along_axis(values, latest, axis=0)


def rough_outputs(model: StateSpace, u: Floats, y: Floats) -> Floats:
    """Predicted and, unless they diverge, simulated outputs from a zero state: forms, samples, outputs."""
    forms = [model]
    if model.K.count_nonzero() and settling(model.A, len(u)):
        forms.append(free_running(model))
    u = interpolate(u, model.u0)
    return np.array([_run(form, u, y, np.zeros(len(model.f))).y for form in forms])


def track(model: StateSpace, u: Floats, y: Floats, noise: Floats, experiments: list[slice]) -> Track:
    """Run the predictor over each experiment. `noise` is the size of each output's innovations, or NaN."""
    closed = sp.csr_array(model.A - model.K @ model.C)
    memory = settling(closed, max(rows.stop - rows.start for rows in experiments))
    if memory is None:
        raise InputError(
            "unstable-model",
            "The model diverges over a record of this length. If the plant is stable, identify it again with "
            "the method 'auto'. If it is not, predict rather than simulate, or use a shorter record.",
        )
    floor = _ASSUMED_NOISE * spread(y, model.y0)
    weights = 1 / np.fmax(noise, floor)
    parts = [_track(model, closed, memory, u[rows], y[rows], weights) for rows in experiments]
    if len(parts) == 1:
        return parts[0]
    u, x, y = (np.vstack([getattr(part, name) for part in parts]) for name in "uxy")
    return Track(u, x, y, parts[-1].following)


def without_transients(model: StateSpace, e: Floats, noise: Floats, experiments: list[slice]) -> Floats:
    """The part of innovations `e` that no other initial state would explain."""
    zero = {name: np.zeros_like(getattr(model, name)) for name in ("f", "u0", "y0")}
    unforced = replace(free_running(model), A=model.A - model.K @ model.C, **zero)
    return e - track(unforced, np.zeros((len(e), len(model.u0))), e, noise, experiments).y


def spread(y: Floats, y0: Floats) -> Floats:
    """By column the standard deviation, or for one that never moves some positive size in its units."""
    seen = np.ma.masked_invalid(y - y0)
    deviation, distance = seen.std(axis=0).filled(0.0), np.abs(seen.mean(axis=0).filled(0.0))
    return np.where(deviation > 1e-9 * distance, deviation, np.where(distance > 0, distance, 1.0))


def _run(model: StateSpace, u: Floats, y: Floats, x0: Floats) -> Track:
    moved = u - model.u0
    direct = moved @ model.D.T + model.y0
    drive = moved @ model.B.T + model.f
    x = observe(model.A, model.K, model.C, drive, y - direct, x0)
    predicted = x @ model.C.T + direct
    following = model.A @ x[-1] + drive[-1] + model.K @ np.nan_to_num(y[-1] - predicted[-1])
    return Track(u, x, predicted, following)


def _track(model: StateSpace, closed: Sparse, memory: int, u: Floats, y: Floats, weights: Floats) -> Track:
    from scipy.sparse.linalg import LinearOperator, lsqr

    fed_back = np.asarray(abs(model.K).sum(axis=0)) > 0
    gaps = np.isnan(np.hstack([u, y]))
    unknown = gaps & np.concatenate([np.ones(u.shape[1], dtype=bool), fed_back])
    rows, channels = np.nonzero(unknown)
    horizon = min(memory + int(rows.max(initial=0)) + 1, len(u))  # later samples know nothing of these
    weight = np.where(np.isnan(y[:horizon]) & ~fed_back, 0.0, weights)

    # The start: straight lines through the gaps, or for outputs the model's own word if that fits better.
    n, m = model.B.shape
    signals = np.hstack([interpolate(u, model.u0), y])
    fills = [y[:horizon], interpolate(y, model.y0)[:horizon]] if unknown[:, m:].any() else [y[:horizon]]
    starts = []
    with np.errstate(all="ignore"):  # an unstable plant's model runs away in a long gap
        for fill in fills:
            predicted = _run(model, signals[:horizon, :m], fill, np.zeros(n)).y
            filled = np.where(np.isnan(fill), predicted, fill)
            starts.append((filled, weight * (filled - predicted)))
        filled, error = min(starts, key=lambda start: np.nan_to_num(np.sum(start[1] ** 2), nan=np.inf))
    np.copyto(signals[:horizon, m:], filled, where=unknown[:horizon, m:])
    if not np.abs(error).max() < 1e100:
        raise InputError(
            "unstable-model",
            "The model diverges on this record. Look for values far out of range, and remove them.",
        )

    to_state = sp.hstack([model.B - model.K @ model.D, model.K], format="csr")
    to_error = sp.hstack([-model.D, sp.eye_array(len(weights))], format="csr")

    def forward(change: Floats) -> Floats:
        cells = sp.csr_array((change[n:], (rows, channels)), shape=(horizon, signals.shape[1]))
        x = respond(closed, (cells @ to_state.T).toarray(), change[:n])
        return np.asarray(weight * ((cells @ to_error.T).toarray() - x @ model.C.T)).ravel()

    def backward(residual: Floats) -> Floats:
        pull = weight * residual.reshape(weight.shape)
        drive = -pull @ model.C
        later = respond(closed.T, drive[::-1])[::-1]  # the adjoint state one sample later
        cells = (later @ to_state + pull @ to_error)[rows, channels] if len(rows) else np.empty(0)
        return np.concatenate([closed.T @ later[0] + drive[0], cells])

    # Each unknown is scaled by its effect, which random probes measure; a channel's cells share one scale.
    rng = np.random.default_rng(0)
    effect = np.mean([backward(rng.standard_normal(weight.size)) ** 2 for _ in range(8)], axis=0)
    effect[n:] = (np.bincount(channels, effect[n:]) / np.bincount(channels).clip(1))[channels]
    scale = np.divide(1.0, np.sqrt(effect), out=np.zeros_like(effect), where=effect > 0)
    operator = LinearOperator(
        (weight.size, len(scale)), lambda p: forward(scale * p), lambda r: scale * backward(r), dtype=float
    )
    # The damping is a prior: no unknown does much more than the error that is there to be explained.
    damping = math.sqrt(len(weights) / max(float(np.sum(error**2)), 1.0))
    change = scale * lsqr(operator, -error.ravel(), damping, 1e-5, 1e-7, iter_lim=_ITERATIONS)[0]
    signals[rows, channels] += change[n:]
    return _run(model, signals[:, :m], signals[:, m:], change[:n])
