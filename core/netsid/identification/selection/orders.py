"""Give each subsystem its own order: add states where errors are not white, then drop those not needed."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.refinement.sparse import SparseObjective
from netsid.identification.screening import lag_tests
from netsid.identification.selection.candidates import MISFIT, Candidate
from netsid.identification.selection.rule import Rule
from netsid.identification.structure.errors import EXACT, errors_of, imputed
from netsid.plant.network import Network

_ROUNDS = 6
_IDLE = 3.0  # times the noise; a state that seems this strong may still only cancel a neighbor's
MOST = 0.85  # of the subsystems: from here on a misfit is the common order's matter


def misfitting(candidate: Candidate) -> float:
    """The share of the measured subsystems whose errors hold dynamics that the model missed."""
    measured = candidate.fitter.tile.core & candidate.head.signals.observed
    return float(np.count_nonzero(candidate.misfits[measured] > MISFIT) / max(measured.sum(), 1))


def adjust_orders(best: Candidate, rule: Rule, highest: int, *, searched: bool) -> Candidate:
    """For refined blocks in the paper's form. `searched` says that a higher order for all was tried."""
    recipe = best.recipe
    if (
        (recipe.form, recipe.coupling) != ("blocks", "direct")
        or not recipe.criterion
        or not best.fitter.adjustable.any()
    ):
        return best
    best = (
        best if searched else replace(best, is_draft=True)
    )  # in a tile, only the last is worth a second fit
    with suppress(np.linalg.LinAlgError):
        for _ in range(0 if searched and misfitting(best) >= MOST else _ROUNDS):
            if (grown := _grow(best, rule, highest)) is None:
                break
            best = grown
        # Under disturbances a weak state is hard to tell from an idle one, so a predictor keeps all.
        while recipe.criterion == "simulation" and (pruned := _prune(best, rule)) is not None:
            best = pruned
    return best if searched else replace(best, is_draft=False, draft=best)


def _grow(best: Candidate, rule: Rule, highest: int) -> Candidate | None:
    fitter, head = best.fitter, best.head
    allowed = fitter.tile.near_core & fitter.adjustable & (best.orders < highest)
    # A missing state shows in the neighbors too, so only the worst nearby get one.
    misfits = best.misfits * allowed
    worst = np.array([misfits[[i, *near]].max() for i, near in enumerate(fitter.network.adjacent)])
    wanting = (misfits > MISFIT) & (misfits > 0.7 * worst)
    if not (wanting & fitter.tile.core).any():
        return None
    # If that fails, the state that is missing may be one of theirs.
    around = allowed & np.array([wanting[[i, *near]].any() for i, near in enumerate(fitter.network.adjacent)])
    errors = errors_of(head.system, head.signals, predict=True).values
    for chosen in (wanting, around)[: 1 + (around != wanting).any()]:
        missed = lag_tests.missed_responses(head.signals, errors, np.flatnonzero(chosen).tolist())
        x = np.insert(head.x, head.system.structure.offsets[1:][chosen], missed, axis=0)
        if rule.best([best, rival := _restated(best, best.orders + chosen, x)]) is rival:
            return rival
    return None


def _prune(best: Candidate, rule: Rule) -> Candidate | None:
    """Drop the weakest state wherever it looks idle, and give it back to those who miss it most."""
    fitter, before = best.fitter, best.innovations
    network, structure = fitter.network, best.head.system.structure
    bases, weakest = _balance(best)
    # Where all subsystems' last states are weak, they belong to the plant: the common order has been tested.
    idle = min(_IDLE, np.quantile(weakest[fitter.tile.core], 0.9) / 30)
    dropped = (weakest < idle) & (best.orders > 1) & fitter.adjustable & fitter.tile.core
    # By fitting noise, an idle state gains up to one chi-square for each of its entries.
    price = np.array(
        [len(own) + len(near) + 2 for own, near in zip(structure.drivers, network.adjacent, strict=True)]
    )
    for _ in range(_ROUNDS):
        if not dropped.any():
            break
        orders = best.orders - dropped
        kept = zip(bases, orders, structure.states, strict=True)
        x = np.vstack([basis[:n] @ best.head.x[own] for basis, n, own in kept])
        rival = _restated(best, orders, x - x.mean(axis=1, keepdims=True))
        ratios = (rival.innovations.mean_square + EXACT) / (before.mean_square + EXACT)
        loss = np.bincount(network.output_owners, before.counts * np.log(ratios), len(network)) / price
        if not (missed := _to_blame(network, loss, dropped, weakest)).any():
            return rival if rule.best([best, rival]) is rival else None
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
    """By subsystem: the map to its states, strongest first, and the last one's effect over the noise."""
    system, signals = best.head.system, best.head.signals
    structure = system.structure
    objective = SparseObjective(signals, system, np.zeros(len(system.theta), dtype=bool))
    objective.value(system)
    objective.variances = objective.variances + EXACT
    costates = objective.probe(np.random.default_rng(0))[1]
    bases, weakest = [], np.empty(len(structure.orders))
    for i, own in enumerate(structure.states):
        x = best.head.x[own.start : own.stop]
        x = x - x.mean(axis=1, keepdims=True)
        variances, V = np.linalg.eigh(np.vecdot(x[:, None], x) / x.shape[1])
        root = np.sqrt(variances.clip(1e-14 * variances[-1] + 1e-30))
        observed = costates[own].T @ (V * root)
        strengths, U = np.linalg.eigh(observed.T @ observed / len(observed))
        bases.append(((V / root) @ U[:, ::-1]).T)
        weakest[i] = strengths[0]
    return bases, weakest


def _restated(best: Candidate, orders: Ints, x: Floats) -> Candidate:
    fitter, recipe, signals = best.fitter, best.recipe, best.head.signals
    filled = imputed(best.head.system, signals)
    start = fitter.from_states(recipe, filled, orders, x)
    return replace(best, head=fitter.refined(recipe, start.system, signals))
