"""What each kind of fault in one subsystem would do to the innovations, and which of them fits.

A fault adds w(k) to the state equation and v(k) to the outputs. The innovations then gain

    d(k+1) = (A - K C) d(k) + w(k) - K v(k),    e(k) = C d(k) + v(k),

which spreads to the neighbors in a way that the model knows. Each kind is a few such responses with
unknown weights, fitted by least squares. The one that explains the most is the most likely.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from netsid.arrays import Floats, Sparse
from netsid.kernels.recursion import respond
from netsid.monitoring.regions import states_of
from netsid.monitoring.results import Kind
from netsid.monitoring.reviewing import Review
from netsid.statespace.matrices import StateSpace

_PATCH = 24  # subsystems in which a candidate's responses are compared
_MOST_TERMS = 120
_MOST_SAMPLES = 4000
_NOISE = 10.0
_AS_GOOD = 0.03  # the share of the best fit that a simpler kind may miss


@dataclass(frozen=True, eq=False)
class Term:
    """[w; v](k) = `direction` times `signal`(k)."""

    direction: Floats
    signal: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    """One kind of fault in one subsystem. Energy is counted in squared healthy innovations."""

    subsystem: int
    kind: Kind
    channel: str | None
    terms: list[Term]
    weights: Floats
    explained: float  # beyond what as many terms would by chance
    doubt: float  # differences this small may be noise, or error of the model that it leaves


class Signatures:
    """Fits to the innovations `e`, of faults that begin at the row `onset`."""

    def __init__(self, model: StateSpace, review: Review, e: Floats, noise: Floats, onset: int) -> None:
        self.model, self.review, self.noise = model, review, noise
        self.rows = slice(onset, len(e))
        self.e = e[self.rows][:_MOST_SAMPLES]

    @cached_property
    def _closed(self) -> Sparse:
        return sp.csr_array(self.model.A - self.model.K @ self.model.C)

    def fits(self, i: int) -> list[Fit]:
        """Every kind for subsystem i, simplest first."""
        model, network = self.model, self.model.network
        patch = [i, *network.halo([i], _PATCH, upstream=False)][: max(_PATCH, 1 + len(network.adjacent[i]))]
        states, outputs = states_of(model, patch), [k for j in patch for k in network.outputs[j]]
        A = self._closed[states][:, states].toarray()
        A /= max(np.abs(np.linalg.eigvals(A)).max(), 1.0)  # a part of a stable network need not be stable
        K, C = model.K[states][:, outputs].toarray(), model.C[outputs][:, states].toarray()
        weight = np.where(np.isnan(self.e[:, outputs]), 0.0, 1 / self.noise[outputs])
        error = weight * np.nan_to_num(self.e[:, outputs])

        def signature(term: Term) -> Floats:
            w, v = term.direction[states], term.direction[len(model.f) :][outputs]
            signal = term.signal[: len(error), None]
            return np.asarray(weight * (respond(A, signal * (w - K @ v)) @ C.T + signal * v)).ravel()

        found = []
        for kind, channel, terms in self._kinds(i):
            basis = np.array([signature(term) for term in terms])
            gram = basis @ basis.T
            norms = np.sqrt(gram.diagonal()).clip(1e-150)
            weights, _, rank, _ = np.linalg.lstsq(
                gram / norms / norms[:, None], basis @ error.ravel() / norms, rcond=1e-9
            )
            left = error - ((weights / norms) @ basis).reshape(error.shape)
            explained = float(np.sum(error**2) - np.sum(left**2) - 3 * rank)
            own = slice(len(network.outputs[i]))
            doubt = _NOISE + max(float(np.sum(left[:, own] ** 2) - np.count_nonzero(weight[:, own])), 0.0)
            found.append(Fit(i, kind, channel, terms, weights / norms, explained, doubt))
        return found

    def effect(self, fit: Fit) -> Floats:
        """What the fitted fault adds to every innovation from the onset on."""
        model, n = self.model, len(self.model.f)
        directions = np.array([term.direction for term in fit.terms])
        push = (np.array([term.signal for term in fit.terms]).T * fit.weights) @ directions
        w, v = push[:, :n], push[:, n:]
        return np.asarray(respond(self._closed, w - v @ model.K.T) @ model.C.T + v)

    def _kinds(self, i: int) -> Iterator[tuple[Kind, str | None, list[Term]]]:
        model, network, n = self.model, self.model.network, len(self.model.f)
        u, x = self.review.predicted.u, self.review.predicted.x[self.rows]
        ones = np.ones(len(x))

        def unit(k: int) -> Floats:
            return np.eye(1, n + len(model.y0), k).ravel()

        def moved(signal: Floats) -> Floats:
            return np.asarray(signal - signal.mean())

        sensors = [(k, network.output_names[k], Term(unit(n + k), ones)) for k in network.outputs[i]]
        for _, name, bias in sensors:
            yield "sensor-bias", name, [bias]
        for k, name, bias in sensors:
            yield "sensor-drift", name, [Term(bias.direction, np.arange(len(x)) / len(x)), bias]
            yield "sensor-gain", name, [Term(bias.direction, moved(self.review.expected[self.rows, k])), bias]
        for k in network.inputs[i]:
            if k not in network.shared:
                direction = np.concatenate([model.B[:, [k]].toarray(), model.D[:, [k]].toarray()]).ravel()
                terms = [Term(direction, moved(u[self.rows, k])), Term(direction, ones)]
                yield "actuator", network.input_names[k], terms

        def core(j: int) -> range:
            return range(model.state_offsets[j], model.state_offsets[j] + model.orders[j])

        directions = [unit(k) for k in core(i)]
        yield "disturbance", None, [Term(direction, ones) for direction in directions]
        now = np.arange(len(u))[self.rows]
        arriving = zip(network.inputs[i], model.delays[i], strict=True)
        causes = [
            *(x[:, k] for k in core(i)),
            *(u[(now - delay).clip(0), k] for k, delay in arriving),
            *(x[:, k] for j in network.neighbors[i] for k in core(j)),
        ]
        signals = [ones, *map(moved, causes[: max(_MOST_TERMS // len(directions), 1)])]
        yield "dynamics", None, [Term(direction, signal) for direction in directions for signal in signals]


def plausible(fits: list[Fit]) -> list[Fit]:
    """Those of one subsystem's fits that do about as well as the best, simplest first."""
    best = max(fits, key=lambda fit: fit.explained)
    slack = min(_AS_GOOD * abs(best.explained) + best.doubt, abs(best.explained) / 2)
    return [fit for fit in fits if fit.explained >= best.explained - slack]
