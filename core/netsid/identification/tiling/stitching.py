"""Step 4 of the paper: the global matrices from those of the tiles.

Each tile fitted its own copy of the neighbors across its edge, in a basis of its own. Both copies followed
the same record, so a regression of one state sequence on the other gives the change of basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Bools, Floats, Ints, Sparse, ranges
from netsid.identification.structure.system import Part
from netsid.kernels.exponential import sample
from netsid.plant.network import Network
from netsid.statespace.matrices import StateSpace

_NEGLIGIBLE = 1e-8  # an entry of the sampled A between states of unit size


@dataclass(frozen=True, eq=False)
class Matrices:
    """The rows of the tile's own subsystems. A term is one input of one subsystem, after its dead time."""

    members: Ints  # the tile's own and its halo, in the network's order
    own: Ints  # the positions of its own among them
    orders: Ints  # of all members
    parts: Ints  # then, for each entry: its Part,
    rows: Ints  # its row, as a state of the members or an output of the network,
    columns: Ints  # its column, as a state of the members, a term of the own or an output of the network,
    values: Floats  # and its value
    delays: Ints  # by term
    ramped: Bools  # by term: it moves in a straight line between samples
    levels: Floats  # by term: the u0 that f and y0 go with
    sketched: Ints  # the states at the tile's edge, on both sides of it
    sketch: Floats  # their values at some rows of the record, the same for all tiles


@dataclass(frozen=True, eq=False)
class Stitched:
    """The model without shift registers: B and D have a column for each input of each subsystem."""

    network: Network
    orders: Ints
    matrices: dict[Part, Sparse]
    delays: Ints  # by term
    u0: Floats  # by input: the level that f and y0 go with
    mismatch: Floats  # by subsystem: the share of its outputs' variance that a seam leaves unexplained

    @cached_property
    def offsets(self) -> Ints:
        """Where each subsystem's states begin."""
        return _offsets(self.orders)

    @cached_property
    def term_offsets(self) -> Ints:
        return _offsets([len(own) for own in self.network.inputs])


def stitch(network: Network, tiles: Sequence[Matrices], *, one_basis: bool, continuous: bool) -> Stitched:
    orders = np.empty(len(network), dtype=np.int64)
    for tile in tiles:
        orders[tile.members[tile.own]] = tile.orders[tile.own]
    offsets, term_offsets = _offsets(orders), _offsets([len(own) for own in network.inputs])
    n, terms, r = int(offsets[-1]), int(term_offsets[-1]), len(network.output_names)
    sketches = [_sketches(tile) for tile in tiles]
    owned = {
        int(tile.members[i]): sketch[i]
        for tile, sketch in zip(tiles, sketches, strict=True)
        for i in set(tile.own.tolist()) & set(sketch)
    }
    entries: dict[Part, list[tuple[Floats, Ints, Ints]]] = {part: [] for part in Part}
    delays, levels, mismatch = np.empty(terms, dtype=np.int64), np.empty(terms), np.zeros(len(network))
    ramped = np.empty(terms, dtype=bool)
    for tile, sketch in zip(tiles, sketches, strict=True):
        local = _offsets(tile.orders)
        states = ranges(offsets[tile.members], tile.orders)  # meaningful for the tile's own
        own = tile.members[tile.own]
        own_terms = ranges(term_offsets[own], term_offsets[own + 1] - term_offsets[own])
        delays[own_terms], levels[own_terms], ramped[own_terms] = tile.delays, tile.levels, tile.ramped
        is_own = np.repeat(np.isin(np.arange(len(tile.members)), tile.own), tile.orders)
        across = (tile.parts == Part.A) & ~is_own[np.where(tile.parts == Part.A, tile.columns, 0)]
        for part in Part:
            at = (tile.parts == part) & ~across
            rows, columns = tile.rows[at], tile.columns[at]
            rows = rows if part >= Part.C else states[rows]
            columns = (
                states[columns]
                if part in (Part.A, Part.C)
                else own_terms[columns]
                if part in (Part.B, Part.D)
                else columns
            )
            entries[part].append((tile.values[at], rows, columns))

        lost = np.zeros((local[-1], tile.sketch.shape[1]))  # the drive that the change of basis misses
        values, rows, columns = tile.values[across], tile.rows[across], tile.columns[across]
        sources = np.searchsorted(local, columns, side="right") - 1
        for j in np.unique(sources).tolist():
            driven, at = np.unique(rows[sources == j], return_inverse=True)
            E = np.zeros((len(driven), tile.orders[j]))
            E[at, columns[sources == j] - local[j]] = values[sources == j]
            neighbor = int(tile.members[j])
            T, shift, left = _align(sketch[j], owned[neighbor], one_basis=one_basis)
            grid = np.meshgrid(states[driven], offsets[neighbor] + np.arange(orders[neighbor]), indexing="ij")
            entries[Part.A].append(((E @ T).ravel(), grid[0].ravel(), grid[1].ravel()))
            entries[Part.F].append((E @ shift, states[driven], np.zeros_like(driven)))
            lost[driven] += E @ left
        mismatch[own] = _mismatch(network, tile, lost, continuous=continuous)

    shapes = [(n, n), (n, terms), (n, 1), (n, r), (r, n), (r, terms), (r, 1)]
    matrices = {}
    for part, shape in zip(Part, shapes, strict=True):
        values, rows, columns = (np.concatenate(pieces) for pieces in zip(*entries[part], strict=True))
        matrices[part] = sp.csr_array((values, (rows, columns)), shape=shape)
    matrices = _sampled(matrices, ramped) if continuous else matrices
    inputs, u0 = [k for own in network.inputs for k in own], np.zeros(len(network.input_names))
    u0[inputs] = levels
    excess = sp.csr_array((u0[inputs] - levels)[:, None])  # tiles may have left out different samples
    for offset, gains in ((Part.F, Part.B), (Part.Y0, Part.D)):
        matrices[offset] = matrices[offset] + matrices[gains] @ excess
    return Stitched(network, orders, matrices, delays, u0, mismatch)


def _sampled(matrices: dict[Part, Sparse], ramped: Bools) -> dict[Part, Sparse]:
    """From dx/dt to one step. The state is shifted so that a ramp's next value is not needed."""
    G = matrices[Part.B]
    A, P, Q = sample(matrices[Part.A], _NEGLIGIBLE)
    ahead = Q @ (G @ sp.diags_array(ramped.astype(float)))
    return matrices | {
        Part.A: A,
        Part.B: P @ G - ahead + A @ ahead,
        Part.F: P @ matrices[Part.F],
        Part.D: matrices[Part.D] + matrices[Part.C] @ ahead,
    }


def _sketches(tile: Matrices) -> dict[int, Floats]:
    """By position among the members."""
    owners = np.searchsorted(_offsets(tile.orders), tile.sketched, side="right") - 1
    positions, starts = np.unique(owners, return_index=True)
    return dict(zip(positions.tolist(), np.split(tile.sketch, starts[1:]), strict=False))


def _align(copy: Floats, original: Floats, *, one_basis: bool) -> tuple[Floats, Floats, Floats]:
    """T and c with copy = T original + c as nearly as may be, and what is left."""
    both = np.isfinite(copy[0]) & np.isfinite(original[0])
    T, left = np.eye(len(copy), len(original)), np.zeros_like(copy)
    if both.sum() < 4 * len(original):  # the two tiles were never recorded together
        return T * one_basis, np.zeros(len(copy)), left if one_basis else np.nan_to_num(copy)
    copy, original = copy[:, both], original[:, both]
    if not one_basis:
        T = np.linalg.lstsq(original.T - original.mean(axis=1), copy.T - copy.mean(axis=1), rcond=1e-7)[0].T
        left[:, both] = copy - T @ original - (copy - T @ original).mean(axis=1, keepdims=True)
    return T, (copy - T @ original).mean(axis=1), left


def _mismatch(network: Network, tile: Matrices, lost: Floats, *, continuous: bool) -> Floats:
    """For the tile's own: how much of their outputs' variance the `lost` drive makes within three samples."""
    if not lost.any():
        return np.zeros(len(tile.own))
    outputs = np.array([k for i in tile.members[tile.own] for k in network.outputs[i]])
    in_A, in_C = tile.parts == Part.A, tile.parts == Part.C
    A = sp.csr_array((tile.values[in_A], (tile.rows[in_A], tile.columns[in_A])), shape=(len(lost),) * 2)
    if continuous:
        A, P, _ = sample(A, _NEGLIGIBLE)
        lost = P @ lost
    at = (np.searchsorted(outputs, tile.rows[in_C]), tile.columns[in_C])
    C = sp.csr_array((tile.values[in_C], at), shape=(len(outputs), len(lost)))
    valid = np.isfinite(tile.sketch[0])
    errors = sum((C @ drive[:, valid]).var(axis=1) for drive in (lost, A @ lost, A @ (A @ lost)))
    series = (C[:, tile.sketched] @ tile.sketch[:, valid]).var(axis=1)  # zero away from the edge
    starts = _offsets([len(network.outputs[i]) for i in tile.members[tile.own]])[:-1]
    return np.asarray(np.maximum.reduceat(errors / np.where(series > 0, series, np.inf), starts))


def _offsets(counts: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def with_registers(stitched: Stitched, sample_time: float | None) -> StateSpace:
    """The public model: one column for each input, and a shift register for each dead time."""
    network, orders, delays, u0 = stitched.network, stitched.orders, stitched.delays, stitched.u0
    A, B, f, K, C, D, y0 = (stitched.matrices[part] for part in Part)
    counts = [len(own) for own in network.inputs]
    inputs = np.array([k for own in network.inputs for k in own], dtype=np.int64)
    readers = np.repeat(np.arange(len(network)), counts)

    sizes = orders + np.bincount(readers, delays, len(network)).astype(np.int64)
    n, late, prompt = int(sizes.sum()), np.flatnonzero(delays), np.flatnonzero(delays == 0)
    dynamic = ranges(_offsets(sizes)[:-1], orders)
    registers = np.setdiff1d(np.arange(n), dynamic)
    first, last = registers[_offsets(delays)[late]], registers[_offsets(delays)[late + 1] - 1]
    moved = np.setdiff1d(registers, first)

    def ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
        return sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)

    embed = ones(dynamic, np.arange(len(dynamic)), (n, len(dynamic)))
    from_states, from_inputs = (
        ones(late, last, (len(delays), n)),
        ones(prompt, inputs[prompt], (len(delays), len(u0))),
    )
    matrices = {
        "A": embed @ (A @ embed.T + B @ from_states) + ones(moved, moved - 1, (n, n)),
        "B": embed @ B @ from_inputs + ones(first, inputs[late], (n, len(u0))),
        "C": C @ embed.T + D @ from_states,
        "D": D @ from_inputs,
        "K": embed @ K,
    }
    each = iter(delays.tolist())
    return StateSpace(
        network,
        orders,
        tuple(tuple(islice(each, count)) for count in counts),
        **{name: sp.csr_array(matrix).sorted_indices() for name, matrix in matrices.items()},
        f=embed @ f.toarray()[:, 0],
        u0=u0,
        y0=y0.toarray()[:, 0],
        sample_time=sample_time,
    )
