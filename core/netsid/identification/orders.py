"""Give each subsystem its own order: add states where errors are not white, then drop those not needed."""

from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats, Ints
from netsid.identification.fitting import Candidate, Fitter
from netsid.identification.objective import Objective
from netsid.identification.scoring import Errors, imputed, run, significant
from netsid.identification.system import Part

_ROUNDS = 3
_WORTH_A_TRIAL = 0.15  # a state whose loss would raise one output's squared error by less than this share


def adjust_orders(fitter: Fitter, best: Candidate, highest: int) -> Candidate:
    if best.recipe.criterion is None or not fitter.adjustable.any():
        return best
    for _ in range(_ROUNDS):
        if (grown := _grow(fitter, best, highest)) is None:
            break
        best = grown
    while (pruned := _prune(fitter, best)) is not None:
        best = pruned
    return best


def _grow(fitter: Fitter, best: Candidate, highest: int) -> Candidate | None:
    network, structure = fitter.network, best.fit.system.structure
    color = np.zeros(len(network))
    np.maximum.at(color, network.output_owners, _training_errors(best).color())
    # Where most are colored, the search has already found that more states are no cure.
    wanting = (color > 0.02) & fitter.site.core & fitter.adjustable & (best.orders < highest)
    if not wanting.any() or wanting.sum() > 0.5 * fitter.site.core.sum():
        return None
    orders = best.orders + wanting
    fresh, usable, _, _ = fitter.subspace(best.recipe, best.fit.patch, orders)
    x = np.insert(best.fit.x, structure.offsets[1:][wanting], fresh[np.cumsum(orders)[wanting] - 1], axis=0)
    rival = _restated(fitter, best, orders, x, usable)
    gain, error = rival.judged.gain_over(best.judged, wanting[network.output_owners])
    return rival if significant(gain - 0.005, error) and _no_worse(fitter, rival, best) else None


def _prune(fitter: Fitter, best: Candidate) -> Candidate | None:
    """Drop the weakest state wherever it looks idle, and give it back to those who miss it most."""
    network = fitter.network
    balanced, weakest = _balance(best)
    dropped = (weakest < _WORTH_A_TRIAL) & (best.orders > 1) & fitter.adjustable & fitter.site.core
    before = _training_errors(best)
    # The Bayesian information criterion's price of one state, in chi-square.
    price = np.array([len(own) for own in best.fit.system.structure.drivers]) * np.log(
        len(best.fit.patch.age)
    )
    for _ in range(_ROUNDS):
        if not dropped.any():
            return None
        orders = best.orders - dropped
        rival = _restated(
            fitter, best, orders, np.vstack([x[:n] for x, n in zip(balanced, orders, strict=True)])
        )
        ratios = (_training_errors(rival).mean_square + 1e-4) / (before.mean_square + 1e-4)
        loss = np.bincount(network.output_owners, before.counts * np.log(ratios), len(network)) / price
        if not (missed := _to_blame(network.adjacent, loss, dropped)).any():
            return rival if _no_worse(fitter, rival, best) else None
        dropped &= ~missed
    return None


def _to_blame(adjacent: tuple[tuple[int, ...], ...], loss: Floats, dropped: Bools) -> Bools:
    """A lost state shows in the neighbors too, so for each loss blame the nearest subsystem that lost most."""
    blamed = np.zeros_like(dropped)
    for i in np.flatnonzero(loss > 1):
        if suspects := [j for j in (i, *adjacent[i]) if dropped[j]]:
            blamed[
                i
                if dropped[i] and loss[i] > 0.3 * loss[suspects].max()
                else max(suspects, key=lambda j: loss[j])
            ] = True
    return blamed


def _balance(best: Candidate) -> tuple[list[Floats], Floats]:
    """Each subsystem's states, strongest first, and the error that the last adds, relative to the noise."""
    system, patch = best.fit.system, best.fit.patch
    structure = system.structure
    objective = Objective(patch, structure, np.zeros(len(system.theta), dtype=bool), gain=system.has(Part.K))
    objective.value(system.theta, system.x0)
    objective.variances = objective.variances + 1e-4
    costates = objective.probe(np.random.default_rng(0), len(patch.age))[1]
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


def _restated(
    fitter: Fitter, best: Candidate, orders: Ints, x: Floats, usable: list[Bools] | None = None
) -> Candidate:
    recipe, patch = best.recipe, best.fit.patch
    start = fitter.start(recipe, imputed(best.fit.system, patch), orders, x, usable)
    return replace(best, fit=fitter.refined(recipe, start.system, patch), refined=True)


def _training_errors(candidate: Candidate) -> Errors:
    fit = candidate.fit
    return Errors.of(run(fit.system, fit.patch, predict=True)[1], fit.patch.seen)


def _no_worse(fitter: Fitter, rival: Candidate, best: Candidate) -> bool:
    gain, error = rival.judged.gain_over(best.judged, fitter.site.core_outputs)
    return not significant(-gain, error)
