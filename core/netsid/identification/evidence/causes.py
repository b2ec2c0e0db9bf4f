"""What a model's errors point to: a stuck input, or a plant that changed.

Each test asks whether something explains a large share of the errors. It uses the model's outputs where
the measured ones would bring in their noise and the disturbances that neighbors share.
"""

from collections.abc import Iterator

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.findings import Finding
from netsid.identification.evidence.messages import finding
from netsid.identification.refinement.likelihood import memory
from netsid.identification.screening.signals import stretches
from netsid.identification.selection.candidates import Candidate
from netsid.identification.structure.errors import EXACT, Errors
from netsid.kernels.filters import lowpass
from netsid.kernels.lagged import ridge_solve

_MEMORIES = (3, 12)  # time constants of the filters that turn a response into a slower one
_BEYOND_CHANCE = 8.0  # times the share that as many unrelated signals would explain
_CHANGED_SHARE = 0.3
_NOTICEABLE = 0.003  # of an output's variance
_PLAIN = 200.0  # chi-square, which is five times what `Errors.color` takes for memory
_SPLITS = 24
_LONG_HOLD = 1.5  # times as long as the input otherwise stands still
_LOUDER = 3.0  # times the errors elsewhere


def about_changes(best: Candidate) -> Iterator[Finding]:
    """Stretches of the record that need another model. A stuck input is the likelier cause, where it fits."""
    tile, network, errors = best.fitter.tile, best.fitter.network, _plainest(best)
    stuck = list(_frozen_inputs(best))
    yield from stuck
    if stuck:
        return
    modeled = (tile.signals.y - errors.values) * errors.seen
    # A share of a response with memory would leave memory in the errors of a long record.
    pace = np.vecdot(modeled[:, 1:], modeled[:, :-1]) / np.vecdot(modeled, modeled).clip(1e-300)
    too_white = (errors.color == 0) & (errors.counts * (_CHANGED_SHARE * pace) ** 2 > _PLAIN)
    for k in np.flatnonzero(_with_room(best, errors) & ~too_white).tolist():
        share, at = _largest_change(errors.values[k], modeled[k], errors.seen[k])
        if share > _CHANGED_SHARE and share * errors.mean_square[k] > _NOTICEABLE:
            owner = network.names[network.output_owners[k]]
            yield finding("plant-changed", network.output_names[k], owner, row=int(tile.rows[at]))


def _frozen_inputs(best: Candidate) -> Iterator[Finding]:
    tile, errors = best.fitter.tile, _plainest(best)
    network, signals, room = tile.signals.network, tile.signals, _with_room(best, errors)
    for i in tile.own:
        outputs = [k for k in network.outputs[i] if room[k]]
        for k in signals.plant_inputs(i) if outputs else ():
            holds = sorted(stretches(np.diff(signals.u[k]) == 0), key=lambda hold: hold[0] - hold[1])
            if not holds:
                continue
            (first, last), usual = holds[0], holds[1][1] - holds[1][0] if len(holds) > 1 else 1
            if last - first < max(_LONG_HOLD * usual, 30) or last - first > 0.7 * len(signals.age):
                continue
            # The errors' changes, since a wrong level would linger long after the input is back.
            e = errors.values[outputs]
            moves = (lowpass(e, 3, signals.starts) - lowpass(e, 30, signals.starts)) ** 2
            during = np.zeros(len(signals.age), dtype=bool)
            during[first:last] = True
            inside, outside = (
                moves[:, part].sum() / max(errors.seen[outputs][:, part].sum(), 1)
                for part in (during, ~during)
            )
            if inside > _LOUDER * outside + _NOTICEABLE / 3:
                rows = {"first": int(tile.rows[first]), "last": int(tile.rows[last])}
                yield finding("frozen-input", network.input_names[k], network.names[i], **rows)


def _largest_change(e: Floats, modeled: Floats, seen: Bools) -> tuple[float, int]:
    """The share of the errors that another gain and speed explain from some sample on, and that sample.

    Slow parts are taken out first, or any drifting disturbance would pass for a change.
    """
    start = np.zeros(1, dtype=np.int64)
    series = np.vstack([e, modeled, *(lowpass(modeled[None], tau, start) for tau in _MEMORIES)])
    series = (series - lowpass(series, len(e) / _SPLITS, start)) * seen
    edges = np.linspace(0, len(e), _SPLITS + 1).astype(int)
    before = np.cumsum([part @ part.T for part in np.split(series, edges[1:-1], axis=1)], axis=0)
    grams = np.array([before, before[-1] - before])
    cross = grams[..., 1:, :1]
    explained = (cross * ridge_solve(grams[..., 1:, 1:], cross, 1e-6)).sum(axis=(0, 2, 3))
    best = 1 + int(np.argmax(explained[1:-2]))
    share = float(explained[best] - explained[-1]) / max(float(before[-1, 0, 0]), 1e-300)
    chance = (len(series) - 1) * _memory(series[0], series[1]) / max(int(seen.sum()), 1)
    return share * (share > _BEYOND_CHANCE * chance), int(edges[best + 1])


def _plainest(best: Candidate) -> Errors:
    """Those of a free run, where there is one: a predictor would make up for much of a change."""
    return best.innovations if best.recipe.unstable else best.free_run


def _with_room(best: Candidate, errors: Errors) -> Bools:
    """The tile's own outputs that have errors to explain."""
    return np.asarray(best.fitter.tile.core_outputs & (errors.mean_square > 10 * EXACT))


def _memory(e: Floats, signal: Floats) -> float:
    correlation = np.prod([s[1:] @ s[:-1] / max(float(s @ s), 1e-300) for s in (e, signal)])
    return memory(np.array([correlation]), np.array([len(e)]))
