"""Give each subsystem its own order: add states where errors are not white, then drop those not needed."""

from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.objective import Objective
from netsid.identification.screening import lag_tests
from netsid.identification.selection.candidates import Candidate, Fitter
from netsid.identification.structure.errors import EXACT, imputed
from netsid.identification.structure.system import Part
from netsid.plant.network import Network

_ROUNDS = 6
_MISFIT = 0.01  # relative to the noise: a missed response that is worth another state
_IDLE = 3.0  # times the noise; a state that seems this strong may still only cancel a neighbor's
MOST = 0.85  # of the subsystems: from here on a misfit is the common order's matter


def misfitting(fitter: Fitter, candidate: Candidate) -> float:
    """The share of the measured subsystems whose errors hold dynamics that the model missed."""
    measured = fitter.tile.core & candidate.fit.signals.observed
    return float(np.count_nonzero(candidate.misfits[measured] > _MISFIT) / max(measured.sum(), 1))


def adjust_orders(fitter: Fitter, best: Candidate, highest: int, *, searched: bool) -> Candidate:
    """`searched` says that a higher order for all was already tried on this tile."""
    if not best.refined or not fitter.adjustable.any():
        return best
    for _ in range(0 if searched and misfitting(fitter, best) >= MOST else _ROUNDS):
        if (grown := _grow(fitter, best, highest)) is None:
            break
        best = grown
    # Under disturbances a weak state is hard to tell from an idle one, so a predictor keeps all.
    while best.recipe.criterion == "simulation" and (pruned := _prune(fitter, best)) is not None:
        best = pruned
    return best


def _grow(fitter: Fitter, best: Candidate, highest: int) -> Candidate | None:
    allowed = fitter.tile.near_core & fitter.adjustable & (best.orders < highest)
    # A missing state shows in the neighbors too, so only the worst nearby get one.
    misfits = best.misfits * allowed
    worst = np.array([misfits[[i, *near]].max() for i, near in enumerate(fitter.network.adjacent)])
    wanting = (misfits > _MISFIT) & (misfits > 0.7 * worst)
    if not (wanting & fitter.tile.core).any():
        return None
    # If that fails, the state that is missing may be one of theirs.
    around = allowed & np.array([wanting[[i, *near]].any() for i, near in enumerate(fitter.network.adjacent)])
    for chosen in (wanting, around):
        missed = lag_tests.missed_responses(
            best.fit.signals, best.training.values, np.flatnonzero(chosen).tolist()
        )
        x = np.insert(best.fit.x, best.fit.system.structure.offsets[1:][chosen], missed, axis=0)
        rival = _restated(fitter, best, best.orders + chosen, x)
        helps = rival.judged.gain_over(best.judged, wanting[fitter.network.output_owners]).significant
        if helps and rival.judged.gain_over(best.judged, fitter.tile.core_outputs).harmless:
            return rival
    return None


def _prune(fitter: Fitter, best: Candidate) -> Candidate | None:
    """Drop the weakest state wherever it looks idle, and give it back to those who miss it most."""
    network, before = fitter.network, best.training
    balanced, weakest = _balance(best)
    # Where all subsystems' last states are weak, they belong to the plant: the common order has been tested.
    idle = min(_IDLE, np.quantile(weakest[fitter.tile.core], 0.9) / 30)
    dropped = (weakest < idle) & (best.orders > 1) & fitter.adjustable & fitter.tile.core
    # By fitting noise, an idle state gains up to one chi-square for each of its entries.
    price = np.array(
        [
            len(own) + len(near) + 2
            for own, near in zip(best.fit.system.structure.drivers, network.adjacent, strict=True)
        ]
    )
    for _ in range(_ROUNDS):
        if not dropped.any():
            break
        orders = best.orders - dropped
        rival = _restated(
            fitter, best, orders, np.vstack([x[:n] for x, n in zip(balanced, orders, strict=True)])
        )
        ratios = (rival.training.mean_square + EXACT) / (before.mean_square + EXACT)
        loss = np.bincount(network.output_owners, before.counts * np.log(ratios), len(network)) / price
        if not (missed := _to_blame(network, loss, dropped, weakest)).any():
            return rival if rival.judged.gain_over(best.judged, fitter.tile.core_outputs).harmless else None
        dropped &= ~missed
    return None


def _to_blame(network: Network, loss: Floats, suspects: Bools, strength: Floats) -> Bools:
    """A lost state shows in the neighbors too, so each loss above 1 is laid on the strongest one nearby."""
    blamed = np.zeros_like(suspects)
    for i in np.flatnonzero(loss > 1).tolist():
        if near := [j for j in (i, *network.adjacent[i]) if suspects[j]]:
            blamed[max(near, key=lambda j: strength[j])] = True
    return blamed


def _balance(best: Candidate) -> tuple[list[Floats], Floats]:
    """Each subsystem's states, strongest first, and the error that the last adds, relative to the noise."""
    system, signals = best.fit.system, best.fit.signals
    structure = system.structure
    objective = Objective(
        signals, structure, np.zeros(len(system.theta), dtype=bool), gain=system.has(Part.K)
    )
    objective.value(system.theta, system.x0)
    objective.variances = objective.variances + EXACT
    costates = objective.probe(np.random.default_rng(0), len(signals.age))[1]
    balanced, weakest = [], np.empty(len(structure.orders))
    for i, own in enumerate(structure.states):
        x = best.fit.x[own] - best.fit.x[own].mean(axis=1, keepdims=True)
        variances, V = np.linalg.eigh(x @ x.T / x.shape[1])
        root = np.sqrt(variances.clip(1e-14 * variances[-1] + 1e-30))
        observed = costates[:, own] @ (V * root)
        strengths, U = np.linalg.eigh(observed.T @ observed / len(observed))
        balanced.append(((V / root) @ U[:, ::-1]).T @ x)
        weakest[i] = strengths[0]
    return balanced, weakest


def _restated(fitter: Fitter, best: Candidate, orders: Ints, x: Floats) -> Candidate:
    recipe, signals = best.recipe, best.fit.signals
    start = fitter.start(recipe, imputed(best.fit.system, signals), orders, x)
    return replace(best, fit=fitter.refined(recipe, start.system, signals))
