"""The held-out samples in the user's units: each output's errors, and the traces of a small plant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from netsid.arrays import Ints
from netsid.data.record import units_of
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.fitter import Fitter
from netsid.identification.structure.errors import Errors, spread
from netsid.identification.tiling.tile import Source
from netsid.statespace.assessment import HeldOut, Labels

_TRACE_SAMPLES, _TRACED_OUTPUTS = 1000, 30


def traced_samples(fitter: Fitter, tail: Signals) -> tuple[Ints, Ints]:
    """The samples of `tail` that a trace keeps, and their rows in the record."""
    tile = fitter.tile
    rows = tile.rows[
        np.repeat(tile.signals.starts + np.array(fitter.head.lengths) - 1, tail.lengths) + tail.age
    ]
    shown = np.flatnonzero(tail.age > 0)[:: -(-len(rows) // _TRACE_SAMPLES)]
    return shown, rows[shown]


def held_out(
    source: Source, fitter: Fitter, tail: Signals, simulation: Errors | None, prediction: Errors
) -> HeldOut:
    """Of the tile's own outputs. A model that cannot run free has no `simulation`."""
    own, scaling = fitter.tile.core_outputs, fitter.tile.outputs
    free = simulation or Errors(np.full(tail.y.shape, np.nan), tail.seen)
    last_sample = np.roll(tail.y, 1, axis=1)
    for k in np.flatnonzero(free.counts < np.count_nonzero(tail.age)):
        latest = np.maximum.accumulate(np.where(tail.seen[k] | (tail.age == 0), np.arange(len(tail.age)), 0))
        last_sample[k] = tail.y[k, np.roll(latest, 1)]
    moves = Errors.of(np.subtract(tail.y, last_sample, out=last_sample), tail.seen)
    squares = free.mean_square, prediction.mean_square, spread(tail.y, tail.seen), moves.mean_square
    errors = np.sqrt(squares) * np.where(free.counts, scaling.scale, np.nan)

    shown, rows = traced_samples(fitter, tail)
    if not own.sum() == len(source.network.output_names) <= _TRACED_OUTPUTS:
        shown, rows = shown[:0], rows[:0]
    y = np.where(tail.seen[:, shown], tail.y[:, shown], np.nan)
    traces = np.stack([y, y - free.values[:, shown], y - prediction.values[:, shown]], axis=1)
    traces = traces * scaling.scale[:, None, None] + scaling.center[:, None, None]
    return HeldOut(errors.T[own], rows, traces[own])


def joined(parts: Sequence[HeldOut | None], by_output: Ints) -> HeldOut | None:
    """None if a tile was identified by an earlier release."""
    known = [part for part in parts if part]
    if len(known) < len(parts):
        return None
    errors = np.concatenate([part.errors for part in known])[by_output]
    traces = np.concatenate([part.traces for part in known])[by_output]
    return replace(known[0], errors=errors, traces=traces)


def labels(source: Source) -> Labels:
    record, network, given = source.record, source.network, units_of(source.record)
    channels = zip(
        network.input_names + network.output_names,
        [*source.input_columns, *source.output_columns],
        strict=True,
    )
    return Labels(
        # Rows count on through further experiments, whose own times the record does not keep.
        start=record.start if len(record.lengths) == 1 else None,
        units={name: unit for name, column in channels if column is not None and (unit := given[column])},
    )
