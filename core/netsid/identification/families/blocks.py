"""The paper's model: any matrices that the graph allows, of any order, started by the subspace step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.families.recipe import Recipe
from netsid.identification.refinement.unknowns import Prior
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Part, Structure, System
from netsid.identification.structure.ties import Ties
from netsid.identification.subspace.matrices import regress
from netsid.kernels.exponential import sample
from netsid.kernels.filters import lowpass
from netsid.kernels.lagged import ridge_solve

_PRECISION = 8.0  # of an entry between signals of unit variance: it settles only what the data leave open

_SMOOTHING = (0, 3, 20)  # time constants in samples


def unknowns(recipe: Recipe, system: System, signals: Signals) -> tuple[Bools, Prior]:
    """The entries that the recipe leaves free, and their prior."""
    structure = system.structure
    parts = [Part.A, Part.B, Part.C]
    parts += [Part.F, Part.Y0] if recipe.prefilter == "none" else []
    parts += [Part.D] if recipe.feedthrough else []
    parts += [Part.K] if recipe.criterion == "prediction" else []
    precision = np.where(structure.select(Part.A, Part.B, Part.C, Part.D), _PRECISION, 0.0)
    if not structure.continuous:
        return structure.select(*parts), Prior(precision)
    # Rates have no natural size, so each equation is held near its start, by the measure of its own.
    sizes = np.sqrt(np.bincount(structure.rows, system.theta**2 * (precision > 0))) + 1e-3
    prior = Prior(precision / sizes[structure.rows] ** 2, system.theta * (precision > 0), tempered=True)
    return structure.select(*parts), prior


def from_states(
    recipe: Recipe,
    signals: Signals,
    orders: Ints,
    x: Floats,
    usable: Sequence[Bools] | None,
    ties: Ties | None,
) -> System:
    """The matrices that explain the states `x`."""
    network = signals.network
    usable = usable or [(signals.age > 0) & signals.seen[list(own)].all(axis=0) for own in network.outputs]
    system = regress(
        signals, Structure(network, orders), x, usable, feedthrough=recipe.feedthrough, ties=ties
    )
    # The first samples have no past to estimate a state from; the first that has one comes closest.
    skipped = np.minimum(int(np.argmax(usable[0])), np.array(signals.lengths) - 1).clip(max=2 * recipe.past)
    return replace(system, x0=x[:, signals.starts + skipped]).fed_by(signals.measured)


def uncoupled(system: System) -> System:
    """With every E at zero."""
    return replace(system, theta=np.where(system.structure.couplings, 0.0, system.theta))


def in_continuous_time(direct: System, ramps: Sequence[int]) -> System:
    """The logarithm of a model in the paper's form, cut to the graph.

    A change of basis by subsystem commutes with the logarithm, so the states need no physical meaning.
    """
    old = direct.structure
    n, size, table = old.n, old.n + old.m + 1, direct.table.copy()
    poles, V = np.linalg.eig(table[:n, :n])
    # A pole near zero or below it has no logarithm to speak of, and is taken as a fast lag.
    poles = np.where((np.abs(poles) < 0.02) | (np.abs(np.angle(poles)) > 3), np.abs(poles).clip(0.02), poles)
    F = np.linalg.solve(V.T, (V * np.log(poles + 0j)).T).T.real
    table[:n, :n], table[:n, n:size] = F, np.linalg.solve(sample(F)[1], table[:n, n:size])
    structure = Structure(old.network, old.orders, continuous=True, ramps=ramps)
    return System(structure, table[old.rows, old.columns], direct.x0)


def swinging(signals: Signals, ramps: Sequence[int]) -> Iterator[System]:
    """Starts with two states for each output: itself and its slope, from a regression of its curvature.

    Numerov's weights keep a vibration's frequency right up to some three samples a period.
    """
    network = signals.network
    simple = Structure(network, [len(own) for own in network.outputs])
    structure = Structure(network, 2 * simple.orders, continuous=True, ramps=ramps)
    n, r, known = structure.n, simple.n, simple.n + simple.m + 1
    level = np.arange(r) + np.repeat(simple.offsets[:-1], simple.orders)
    slope = level + np.repeat(simple.orders, simple.orders)
    places = np.concatenate([level, n + np.arange(simple.m + 1), slope])
    for smoothing in _SMOOTHING:
        y, u = (lowpass(series, smoothing, signals.starts) for series in (signals.y, signals.u))
        drive, slopes = (u[:, :-2] + u[:, 1:-1]) / 2, (y[:, 2:] - y[:, :-2]) / 2
        drive[list(ramps)] = u[list(ramps), 1:-1]
        pace = slopes.std(axis=1).clip(1e-9)  # the slope's state has unit variance too
        levels = (y[:, :-2] + 10 * y[:, 1:-1] + y[:, 2:]) / 12
        Z = np.vstack([levels, drive, np.ones(drive.shape[1]), slopes / pace[:, None]]) * (
            signals.age[2:] > 1
        )
        gram, cross = Z @ Z.T, Z @ (np.diff(y, 2) / pace[:, None]).T
        table = np.zeros((n + r, n + simple.m + 1 + r))
        for k, i in enumerate(network.output_owners):
            terms = [
                *(c for c in simple.drivers[i] if c < known),
                *(known + own for own in network.outputs[i]),
            ]
            weights = ridge_solve(gram[np.ix_(terms, terms)], cross[terms, k, None], 1e-5 * Z.shape[1])
            table[slope[k], places[terms]] = weights[:, 0]
        table[level, slope], table[n + np.arange(r), level] = pace, 1.0
        x0 = np.zeros((n, len(signals.starts)))
        x0[level] = signals.y[:, signals.starts]
        yield System(structure, table[structure.rows, structure.columns], x0)
