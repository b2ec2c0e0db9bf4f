"""Step 3 of the paper: local matrices from state sequences."""

from collections.abc import Sequence

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Structure, System
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.states import informed
from netsid.kernels.lagged import batches, ridge_solve
from netsid.kernels.series import Series

_RIDGE = 1e-9


def regress(
    signals: Signals,
    structure: Structure,
    x: Floats,
    usable: Sequence[Bools],
    *,
    feedthrough: bool,
    ties: Ties | None = None,
) -> System:
    """Fit y_i(k) on x_i(k), then x_i(k+1) on its own and its neighbors' states and innovations, and u_i.

    The innovations keep the estimate consistent under feedback, and their coefficients are K.
    """
    network, n, m = signals.network, structure.n, structure.m
    everyone = range(len(network))
    theta = np.zeros(len(structure.rows))
    z = Series([*x, *signals.u, np.ones(x.shape[1]), *signals.y], margin=1)
    e = z.rows[n + m + 1 :]  # until C is known, the outputs stand in for the innovations
    weights = informed(signals) if ties else None

    readers = [[c for c in own if feedthrough or not n <= c < n + m] for own in structure.readers]
    grams = [
        _gram(z, readers[i], z.places([n + m + 1 + k for k in network.outputs[i]]), usable[i])
        for i in everyone
    ]
    for i, block in enumerate(_solve(grams, [np.arange(len(own)) for own in readers], weights)):
        structure.readout(theta, i)[:, [structure.readers[i].index(c) for c in readers[i]]] = block
    for i in everyone:
        fitted = np.empty((len(network.outputs[i]), z.samples))
        z.sums(z.places(structure.readers[i]), structure.readout(theta, i), fitted)
        for k, own in zip(network.outputs[i], fitted, strict=True):
            e[k] -= own

    grams = []
    for i in everyone:
        rows = usable[i][1:] & usable[i][:-1]
        among_neighbors = np.logical_and.reduce([rows, *(usable[j][:-1] for j in network.neighbors[i])])
        if np.count_nonzero(among_neighbors) >= 4 * len(structure.drivers[i]):
            rows = among_neighbors
        grams.append(_gram(z, structure.drivers[i], z.places(structure.states[i], -1), rows))
    slots = [ties.slots(i, int(structure.orders[i])) for i in everyone] if ties else []
    for i, block in enumerate(_solve(grams, slots, weights)):
        structure.dynamics(theta, i)[:] = block
    return System(structure, theta, np.zeros((n, len(signals.lengths))))


def _gram(z: Series, regressors: list[int], targets: Ints, rows: Bools) -> Floats:
    """The regressors by themselves and the targets."""
    places = z.places(regressors)
    return z.products(places, np.append(places, targets), rows, symmetric=True)


def _solve(grams: list[Floats], slots: list[Ints], pooled: Bools | None) -> list[Floats]:
    """Least squares for each result of `_gram`.

    If `pooled` marks subsystems, they share one solution, in which regressor c of i is `slots[i][c]`.
    """
    sizes = [len(gram) for gram in grams]
    if pooled is not None:
        width = max(int(own.max()) for own in slots) + 1
        gram, right = np.zeros((width, width)), np.zeros((width, grams[0].shape[1] - sizes[0]))
        for i in np.flatnonzero(pooled):
            np.add.at(gram, (slots[i][:, None], slots[i]), grams[i][: sizes[i], : sizes[i]])
            np.add.at(right, slots[i], grams[i][: sizes[i], sizes[i] :])
        common = ridge_solve(gram, right, _RIDGE * gram.diagonal())
        return [common[own].T for own in slots]
    blocks: dict[int, Floats] = {}
    for members in batches([gram.shape for gram in grams], 1024):
        stack, size = np.array([grams[i] for i in members]), sizes[members[0]]
        gram = stack[:, :size, :size]
        solved = ridge_solve(gram, stack[:, :size, size:], _RIDGE * np.einsum("bii->bi", gram))
        blocks.update(zip(members, solved.swapaxes(1, 2), strict=True))
    return [blocks[i] for i in range(len(grams))]
