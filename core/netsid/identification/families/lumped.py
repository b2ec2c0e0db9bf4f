"""Lumped models: each output is a state that lags behind its neighbors' outputs and its inputs.

    dx/dt = rate (-x + sum over neighbors of w y_j + sum over inputs of g u + c)

That is the form `lag`. The others give each output a hidden state h of the same kind:

    store   h follows x and feeds it back, like a wall or a bank of a river
    series  neighbors and inputs reach x through h, like a heater with a lagging sensor
    paths   they reach both x and h

These have few parameters, each with a meaning, so that a prior can hold what the record leaves open.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.families.recipe import Form, Recipe
from netsid.identification.refinement.unknowns import Prior, paced_values
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import Part, Structure, System
from netsid.kernels.filters import lowpass

# Precisions of the prior, for signals of unit variance.
_GAIN, _FEEDTHROUGH, _OFFSET, _PREDICTOR = 1.0, 4.0, 0.1, 8.0
_NEGATIVE = 100.0  # a warmer neighbor does not cool, unless the record insists
_LOG_RATE = 0.25  # rates lie within a factor of some 7 of their like
_INITIAL_STATE = 0.25

_SMOOTHING = (0, 2, 8, 32)  # time constants in samples; noise needs long ones and fast plants short ones
_STORES = 3.0 ** np.arange(1, 8)  # time constants that a start tries for a hidden store
_LEAST_LOSS = 1e-4  # of a start; it lets a response reach some 70 subsystems deep
_LATE = 0.6  # where in a sample its mean value lies: the middle for slow plants, the end for stiff ones


def orders(signals: Signals, form: Form) -> Ints:
    return np.array([len(own) * (1 if form == "lag" else 2) for own in signals.network.outputs])


def unknowns(recipe: Recipe, system: System, signals: Signals) -> tuple[Bools, Prior]:
    """The entries that the form leaves free, and their prior."""
    structure = system.structure
    n, rows, columns = structure.n, structure.rows, structure.columns
    measured = np.zeros(columns.max() + structure.r + 1, dtype=bool)
    measured[_measured(structure)] = True
    owners, coupling = np.repeat(np.arange(len(structure.orders)), structure.orders), structure.select(Part.A)
    inside = coupling & (structure.owners == owners[columns.clip(max=n - 1)])
    outside = (coupling & ~inside & measured[columns]) | structure.select(Part.B, Part.F)
    upward, downward = (inside & (measured[a] > measured[b]) for a, b in ((rows, columns), (columns, rows)))
    # One link between x and h is held at 1, which sets the scale of h.
    free = {
        "store": (inside & ~downward) | (outside & measured[rows]),
        "series": (inside & ~upward) | (outside & ~measured[rows]),
    }.get(recipe.form, inside | outside)
    if recipe.prefilter == "difference":
        free &= ~structure.select(Part.F)
    free |= structure.select(Part.D) & recipe.feedthrough
    free |= structure.select(Part.K) & (recipe.criterion == "prediction")

    precision = np.array([_GAIN, _GAIN, _OFFSET, _PREDICTOR, _GAIN, _FEEDTHROUGH, _OFFSET])[structure.parts]
    against = _NEGATIVE * (coupling & ~(downward & (recipe.form != "store")))  # which may then overshoot
    # A state is expected at the mean of what it is coupled to, and as fast as the others of its kind.
    linked = free & coupling & (rows != columns) & (against > 0)
    driven = np.bincount(rows, free & structure.select(Part.B)) > 0
    center = linked / (np.bincount(rows, linked) + driven).clip(1)[rows]
    diagonal, rates = structure.diagonal, paced_values(system)[structure.diagonal]
    for kind in (measured[:n], ~measured[:n]):
        center[diagonal[kind]] = np.median(rates[kind]) if kind.any() else 0.0
    precision[diagonal], against[diagonal] = _LOG_RATE, 0.0
    at_rest = _at_rest(structure, signals)
    return free, Prior(precision, center, against, True, True, _INITIAL_STATE, at_rest)


def regressed(signals: Signals, ramps: Sequence[int], form: Form) -> Iterator[System]:
    """Starts of the form `lag` or `store`: its equation fitted to the measurements, smoothed more or less."""
    longest = max(signals.lengths)
    for smoothing in (tau for tau in _SMOOTHING if 20 * tau < longest):
        stores = [tau for tau in _STORES if 2 * smoothing < tau < max(longest / 2, 4)]
        yield _regressed(signals, ramps, smoothing, stores if form == "store" else [])


def _regressed(signals: Signals, ramps: Sequence[int], smoothing: float, stores: list[float]) -> System:
    network = signals.network
    simple = Structure(network, orders(signals, "lag"))
    structure = Structure(network, simple.orders * (2 if stores else 1), continuous=True, ramps=ramps)
    n, r, known = structure.n, simple.n, simple.n + simple.m + 1
    measured, hidden = _measured(structure), _hidden(structure)

    def mean(series: Floats) -> Floats:
        return np.asarray(_LATE * series[:, 1:] + (1 - _LATE) * series[:, :-1])

    y, u = (lowpass(series, smoothing, signals.starts) for series in (signals.y, signals.u))
    held = u[:, :-1].copy()
    held[list(ramps)] = mean(u[list(ramps)])
    slopes = np.diff(y) * -(1 + smoothing)  # of about the size of y
    lagged = [mean(lowpass(y, tau, signals.starts)) for tau in stores]
    Z = np.vstack([mean(y), held, np.ones(held.shape[1]), slopes, *lagged]) * (signals.age[1:] > 0)
    gram = Z @ Z.T / Z.shape[1]

    gains, rates = np.zeros((n, n + simple.m + 1)), np.empty(n)
    places = np.concatenate([measured, n + np.arange(simple.m + 1)])
    for k, i in enumerate(network.output_owners):
        drivers = [c for c in simple.drivers[i] if c != k and c < known]
        terms = [[*drivers, known + k, known + r * (j + 1) + k] for j in range(len(stores))]
        fits = [_bounded(gram, k, np.array(own), r, known) for own in terms or [[*drivers, known + k]]]
        best = int(np.argmin([error for _, error in fits]))
        weights = fits[best][0]
        gains[measured[k], places[drivers]] = weights[: len(drivers)]
        rates[measured[k]] = 1 / (max(weights[len(drivers)], 0.02) * (1 + smoothing))
        if stores:
            gains[measured[k], hidden[k]], gains[hidden[k], measured[k]] = max(weights[-1], 0.02), 1.0
            rates[hidden[k]] = 1 / stores[best]
    # With no negative coupling, the network is stable if their loop gain is below one.
    while (loop := np.abs(np.linalg.eigvals(gains[:, :n])).max()) > 1 - _LEAST_LOSS / 2:
        gains[measured, :n] *= (1 - _LEAST_LOSS) / loop
    return _system(structure, gains, rates, _at_rest(structure, signals))


def _bounded(gram: Floats, target: int, terms: Ints, states: int, known: int) -> tuple[Floats, float]:
    """Least squares in which only the inputs and the offset may weigh negatively; and the error left."""
    ridge = np.where(terms == known + target, 1e-7, 1e-4)
    positive, kept = (terms < states) | (terms >= known), np.ones(len(terms), dtype=bool)
    while True:
        weights, used = np.zeros(len(terms)), terms[kept]
        weights[kept] = np.linalg.solve(gram[np.ix_(used, used)] + np.diag(ridge[kept]), gram[used, target])
        if (weights[positive] >= 0).all():
            return weights, float(gram[target, target] - weights @ gram[terms, target])
        kept[np.argmin(weights * positive)] = False


def grown(lag: System, form: Form) -> System:
    """A start of the form `store` or `series`, with the steady gains of a model of the form `lag`."""
    simple = lag.structure
    structure = Structure(simple.network, 2 * simple.orders, continuous=True, ramps=simple.ramps)
    n, measured, hidden = structure.n, _measured(structure), _hidden(structure)
    rate = -lag.theta[simple.diagonal]
    driven = lag.table[: simple.n, : simple.n + simple.m + 1] / rate[:, None]
    np.fill_diagonal(driven, 0.0)
    places = np.concatenate([measured, n + np.arange(simple.m + 1)])
    gains, rates, x0 = np.zeros((n, n + simple.m + 1)), np.empty(n), np.empty((n, lag.x0.shape[1]))
    x0[measured] = x0[hidden] = lag.x0
    if form == "store":  # a slow store takes over a part of the response
        gains[np.ix_(measured, places)] = 0.7 * driven
        gains[measured, hidden], gains[hidden, measured] = 0.3, 1.0
        rates[measured], rates[hidden] = 2 * rate, rate / 5
    else:  # the lag is split in two
        gains[np.ix_(hidden, places)], gains[measured, hidden] = driven, 1.0
        rates[measured], rates[hidden] = rate / 0.25, rate / 0.75
    return _system(structure, gains, rates, x0)


def stepped(system: System) -> System:
    """The model in the paper's form that has the same steady gains, and each state's own pole."""
    structure = system.structure
    rates = -system.theta[structure.diagonal]
    driving = structure.select(Part.A, Part.B, Part.F)
    theta = system.theta.copy()
    theta[driving] *= (-np.expm1(-rates) / rates)[structure.rows[driving]]
    theta[structure.diagonal] += 1.0
    return replace(system, structure=Structure(structure.network, structure.orders), theta=theta)


def _measured(structure: Structure) -> Ints:
    """The state of each output. A subsystem's hidden states follow its measured ones."""
    outputs = structure.network.outputs
    return np.array([structure.offsets[i] + k for i, own in enumerate(outputs) for k in range(len(own))])


def _hidden(structure: Structure) -> Ints:
    counts = [len(own) for own in structure.network.outputs]
    return np.asarray(_measured(structure) + np.repeat(counts, counts))


def _at_rest(structure: Structure, signals: Signals) -> Floats:
    """Initial states at each run's first outputs."""
    outputs = zip(structure.network.outputs, structure.orders, strict=True)
    read: Ints = np.concatenate([np.resize(own, order) for own, order in outputs])
    return signals.y[:, signals.starts][read]


def _system(structure: Structure, gains: Floats, rates: Floats, x0: Floats) -> System:
    n = structure.n
    table = np.zeros((n + structure.r, gains.shape[1] + structure.r))
    table[:n, : gains.shape[1]] = rates[:, None] * (gains - np.eye(*gains.shape))
    table[n + np.arange(structure.r), _measured(structure)] = 1.0
    return System(structure, table[structure.rows, structure.columns], x0)
