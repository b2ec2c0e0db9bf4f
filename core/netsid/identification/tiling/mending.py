"""Fit the stitched model again around the seams that do not join.

Under strong coupling, a fit may mix a little of a subsystem's neighbors into its state at no loss. Two tiles
mix differently, and then no change of basis joins them. So a patch across such a seam is refined with the
subsystems around it held as they are, which leaves one consistent model.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from netsid.arrays import Bools, Floats, Ints, ranges
from netsid.identification.refinement.minimizing import minimize
from netsid.identification.refinement.unknowns import Prior, Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import EXACT, Errors, errors_of, vaf
from netsid.identification.structure.stability import predictor_radius, stabilized, with_stable_predictor
from netsid.identification.structure.system import Part, Structure, System
from netsid.identification.tiling.stitching import Stitched
from netsid.identification.tiling.tile import Source, load_tile
from netsid.plant.tiles import cut_into_tiles, largest_tile, surround

_NOTICEABLE = 0.01  # of a subsystem's error: a seam that adds less is left alone
_SPREAD = 4  # times its piece of a seam that a patch's free part may be, which keeps it within a tile's size
_FREE_HOPS, _HELD_HOPS = 3, 4
_PRECISION = 8.0  # of an entry about its stitched value; it keeps each subsystem's basis in place
_WEAKENED = (1.0, 0.5, 0.0)  # starts, by the factor on the couplings across seams
_WELL_DAMPED = 0.95  # the spectral radius of a start that was unstable
_CHANCE = 1.2  # times a subsystem's held-out error: what another fit may leave, and be as good


class Mending:
    """Changes `stitched` in place. `tiles` and `errors` are by subsystem.

    The errors are those that the tiles left on the last `share` of the samples, relative to the variance.
    `predict` and `differenced` say how the tiles were fitted.
    """

    def __init__(
        self,
        source: Source,
        stitched: Stitched,
        tiles: Ints,
        errors: Floats,
        share: float,
        *,
        predict: bool,
        differenced: bool,
    ) -> None:
        self._source, self._stitched, self._tiles, self._errors = source, stitched, tiles, errors
        self._share, self._predict, self._differenced = share, predict, differenced

    def run(self, report: Callable[[float], None]) -> None:
        network, mismatch = self._source.network, self._stitched.mismatch
        suspects = np.flatnonzero(mismatch > _NOTICEABLE * (self._errors + EXACT)).tolist()
        if not suspects:
            return
        seams: dict[int, list[int]] = {}
        linked = connected_components(network.cut(suspects).network.graph(), directed=False)[1]
        for label, i in zip(linked.tolist(), suspects, strict=True):
            seams.setdefault(label, []).append(i)
        size = largest_tile(sum(self._source.record.lengths)) // _SPREAD
        for done, seam in enumerate(seams.values()):
            for piece in cut_into_tiles(network.cut(seam).network, size, 1):
                with suppress(np.linalg.LinAlgError):  # the mismatch then stands, and is reported
                    self._mend([seam[i] for i in piece], partial(report, done / len(seams)))

    def _mend(self, seam: list[int], tick: Callable[[], None]) -> None:
        network, differenced = self._source.network, self._differenced
        room = max((_SPREAD - 1) * len(seam), 2 * _FREE_HOPS)
        core = [*seam, *(j for ring in surround(network, seam, 1, _FREE_HOPS, room) for j in ring)]
        held = [j for ring in surround(network, core, 2, _HELD_HOPS, 2 * len(core)) for j in ring]
        patch = _Patch(self._source, self._stitched, core, held)
        system = patch.system if self._predict else patch.system.scaled(Part.K, 0.0)
        structure, signals = system.structure, patch.signals
        sources = np.searchsorted(structure.offsets, structure.columns, side="right") - 1
        tiles = np.append(self._tiles[patch.tile.members], -1)
        across = structure.couplings & (tiles[structure.owners] != tiles[sources])
        # What a tile left at zero stays so, and a disturbance state is the predictor's alone.
        free = patch.tile.core[structure.owners] & (system.theta != 0)
        free &= ~np.isin(structure.columns, np.flatnonzero(~system.driven))
        offsets = structure.select(Part.F, Part.Y0)
        if differenced:
            free, signals = free & ~offsets, signals.differenced()
            system = replace(system, theta=system.theta * ~offsets)
        # The patch's own edge, and other seams in it, are fitted only so that they do not disturb.
        aside = (across | patch.at_edge & ~(offsets & differenced)) & ~free
        start = min(_starts(system, across, free | aside), key=partial(_level, signals))
        prior = Prior(np.where(offsets, 0.0, _PRECISION), start.theta)
        fitted = minimize(Unknowns(start, free | aside, prior), signals, tick).system
        if not predictor_radius(fitted) < 1:
            return
        patch.store(fitted, free)
        mended = replace(fitted, theta=np.where(free | aside, fitted.theta, patch.system.theta))
        self._judge(patch, mended, seam)

    def _judge(self, patch: "_Patch", system: System, seam: Sequence[int]) -> None:
        """The mismatch becomes what the model leaves on the held-out samples, beyond what the tiles did."""
        signals, members = patch.signals, np.array(patch.tile.members)
        fitted = signals.split(self._share)[0].lengths
        late = signals.seen & (signals.age >= np.repeat(fitted, signals.lengths))
        errors = Errors.of(errors_of(system, signals, predict=self._predict).values, late)
        left, owners = 1 - vaf(errors, signals.y) / 100, signals.network.output_owners
        scored = np.isfinite(left)
        left = np.bincount(owners, np.where(scored, left, 0.0)) / np.bincount(owners, scored).clip(1)
        at = np.isin(members, seam)
        self._stitched.mismatch[members[at]] = left[at] - _CHANCE * self._errors[members[at]]


def _starts(system: System, across: Bools, moved: Bools) -> Iterator[System]:
    """A bad seam can make the stitched model unstable, with its couplings or without."""
    for factor in _WEAKENED:
        yield (weakened := replace(system, theta=np.where(across, factor, 1.0) * system.theta))
        if predictor_radius(weakened) >= 1:
            damped = with_stable_predictor(stabilized(weakened, _WELL_DAMPED))
            yield replace(system, theta=np.where(moved, damped.theta, system.theta))


def _level(signals: Signals, system: System) -> float:
    return float(np.log(errors_of(system, signals, predict=True).mean_square + EXACT).sum())


class _Patch:
    """Some subsystems of the stitched model, as a System of their own scaled signals."""

    def __init__(self, source: Source, stitched: Stitched, core: list[int], halo: list[int]) -> None:
        self.tile = tile = load_tile(source, core, halo)
        self._matrices, cut = stitched.matrices, source.network.cut(tile.members)
        terms = [np.arange(*stitched.term_offsets[i : i + 2]) for i in tile.members]
        delays = [
            [*stitched.delays[own].tolist(), *[0] * (len(listed) - len(own))]
            for own, listed in zip(terms, tile.signals.network.inputs, strict=True)
        ]
        sources = np.array([k for k, _ in tile.signals.delayed_inputs(delays)], dtype=np.int64)
        inputs, signals = tile.inputs.take(sources.tolist()), tile.signals.delayed(delays)
        real = sources < len(cut.inputs)
        levels = inputs.center.copy()
        levels[real] = stitched.u0[np.array(cut.inputs, dtype=np.int64)[sources[real]]]
        self.signals: Signals = replace(
            signals, u=signals.u + ((inputs.center - levels) / inputs.scale)[:, None]
        )

        structure = Structure(signals.network, stitched.orders[tile.members])
        n, m, rows, columns = structure.n, structure.m, structure.rows, structure.columns
        states = ranges(stitched.offsets[tile.members], structure.orders)
        self._rows = np.concatenate([states, cut.outputs])[rows]
        self._columns = np.concatenate([states, np.full(m, -1), [0], cut.outputs])[columns]
        for i, own in enumerate(terms):
            structure.number_inputs(self._columns, i, own)
        scales = np.concatenate([np.ones(n), inputs.scale, [1.0], tile.outputs.scale])
        self._units = np.concatenate([np.ones(n), tile.outputs.scale])[rows] / scales[columns]
        self._centers, values = np.zeros((2, len(rows)))
        self._centers[structure.select(Part.Y0)] = tile.outputs.center
        for part, matrix in self._matrices.items():
            if (at := structure.select(part) & (self._columns >= 0)).any():
                values[at] = matrix[self._rows[at], self._columns[at]]
        self.system = System(
            structure, (values - self._centers) / self._units, np.zeros((n, len(signals.lengths)))
        )
        self._stored = values != 0
        stands_in = structure.select(Part.B) & (self._columns < 0)
        self.at_edge: Bools = stands_in | structure.select(Part.F) & np.isin(rows, rows[stands_in])

    def store(self, system: System, entries: Bools) -> None:
        """Write those of the `entries` back that the stitched model has."""
        values = system.theta * self._units + self._centers
        for part, matrix in self._matrices.items():
            if (at := entries & self._stored & system.structure.select(part)).any():
                matrix[self._rows[at], self._columns[at]] = values[at]
