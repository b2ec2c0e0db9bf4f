"""The disturbance model, fitted after the plant's and apart from it, so that every model has a predictor.

First the gain K is fitted. Where that leaves errors with memory, the disturbance is slower than the
plant's states can hold, and the output gets a state of its own for it: d(k+1) = pole d(k) + K e(k).
No input drives that state, so the response to inputs stays as it was.
"""

from dataclasses import replace

import numpy as np

from netsid.arrays import Bools, Floats
from netsid.identification.families.recipe import Recipe
from netsid.identification.refinement.minimizing import minimize
from netsid.identification.refinement.unknowns import Prior, Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.selection.fitter import Fitter
from netsid.identification.structure.errors import Errors, errors_of, run
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import predictor_radius, spectral_radius, with_stable_predictor
from netsid.identification.structure.system import Part, Structure, System

_FORGOTTEN = 0.1  # of a run: by then any predictor that began at zero must have caught up
_TRACE = 0.05  # of a wrong initial state may be left by then
_RESTARTS, _SPANS, _CAUGHT_UP = 8, (80, 400), 0.4  # in a record; samples between them; of those
_WHITE = 0.02  # the share of an error that its past may explain
_EXACT = 1e-7  # of an output's variance
_SLOW = 0.3  # the correlation between errors from which an output gets a disturbance state
_PRICE = 0.005  # a gain of one, between signals of unit variance, must lower the error by this share
_WILD = 3.0  # standard deviations of an output
_FIRST_GAIN = 0.7
_ITERATIONS = 10


def with_predictors(fitter: Fitter, recipe: Recipe, head: Fit, whole: Fit) -> tuple[Fit, Fit, int]:
    """Both fits with a predictor, and how many disturbance states they got."""
    if recipe.unstable or (recipe.criterion is None and recipe.prefilter == "none"):
        return head, whole, 0  # theirs is part of the fit
    # A model errs more, and more slowly, on samples that it has not seen. So these take in the held-out ones.
    core, errors = fitter.tile.core_outputs, _errors(replace(head, signals=whole.signals), predict=True)
    inexact = errors.mean_square > _EXACT
    colored = bool((errors.color * inexact)[core].max() > _WHITE)
    radius = spectral_radius(whole.system.matrices("A")[0])
    if not colored and (
        whole.system.has(Part.K) or radius ** (_FORGOTTEN * max(whole.signals.lengths)) < _TRACE
    ):
        return head, whole, 0
    head = _tuned(fitter, head, head.signals, colored=colored)
    if not colored:
        return head, _with_gain_of(whole, head), 0
    slow = (errors.autocorrelation[:, 0] > _SLOW) & inexact & fitter.adjustable[fitter.network.output_owners]
    harder = _harder(head, whole)
    # Noise that enters the plant's own states needs no others.
    unseen = _errors(replace(head, signals=whole.signals), predict=True)
    if not (recipe.criterion and unseen.color[core & slow].any()):
        return head, _tuned(fitter, _with_gain_of(whole, head), harder, colored=True), 0
    poles = _poles(_errors(whole, predict=False), max(whole.signals.lengths))
    head = _tuned(fitter, _with_disturbances(head, slow, poles), head.signals, colored=True)
    whole = _tuned(fitter, _with_gain_of(_with_disturbances(whole, slow, poles), head), harder, colored=True)
    return head, whole, int(np.count_nonzero(slow & core))


def _errors(fit: Fit, *, predict: bool) -> Errors:
    return errors_of(fit.system, fit.signals, predict=predict)


def _harder(head: Fit, whole: Fit) -> Signals:
    """The final model's response plus the errors of the first, which are what it will meet in use."""
    signals = whole.signals
    own, unseen = (run(fit.system, signals, predict=False)[1] for fit in (whole, head))
    return replace(signals, y=signals.y + (unseen - own).clip(-_WILD, _WILD))


def _with_gain_of(fit: Fit, other: Fit) -> Fit:
    theta = np.where(fit.system.structure.select(Part.K), other.system.theta, fit.system.theta)
    return replace(fit, system=_stable(replace(fit.system, theta=theta)), given=None)


def _tuned(fitter: Fitter, fit: Fit, signals: Signals, *, colored: bool) -> Fit:
    """K for an observer that starts from the zero state, as a user's would.

    Against `colored` errors the best gain is large, and tends to leave some mode barely stable. So the
    observer is started again and again, and judged once it has had a little time.
    """
    system = fit.system
    span = int(np.clip(len(signals.age) / _RESTARTS, *_SPANS)) if colored else len(signals.age)
    lengths = tuple(
        len(part) for n in signals.lengths for part in np.array_split(range(n), max(n // span, 1))
    )
    restarted = replace(signals, lengths=lengths)
    counted = restarted.age >= np.repeat(lengths, lengths) * (_CAUGHT_UP if colored else _FORGOTTEN)
    free = system.structure.select(Part.K) & ~system.structure.gains_from(~signals.measured)
    prior = Prior(_PRICE * np.count_nonzero(counted) * free, state_precision=np.inf)
    cold = replace(system, x0=np.zeros((system.structure.n, len(lengths))))
    tuned = minimize(
        Unknowns(cold, free, prior, fitter.ties),
        restarted,
        fitter.tick,
        iterations=_ITERATIONS,
        counted=counted,
    )
    return replace(fit, system=_stable(replace(system, theta=tuned.system.theta)), given=None)


def _stable(system: System) -> System:
    """Lower the gain on the plant's states first. Without it, disturbance states are stable on their own."""
    on_plant = (
        system.structure.select(Part.K)
        & system.driven[system.structure.rows.clip(max=system.structure.n - 1)]
    )
    for factor in (1.0, 0.7, 0.3, 0.0):
        lowered = replace(system, theta=np.where(on_plant, factor, 1.0) * system.theta)
        if predictor_radius(lowered) < 1:
            return lowered
    return with_stable_predictor(lowered, evenly=True)


def _poles(errors: Errors, samples: int) -> Floats:
    """By output, how its error fades. Noise lowers all lags alike, so two of them are compared."""
    near, far = (errors.autocorrelation[:, lag].clip(1e-3) for lag in (0, 4))
    return np.asarray(((far / near) ** 0.25).clip(0.5, max(1 - 5 / samples, 0.5)))


def _with_disturbances(fit: Fit, outputs: Bools, poles: Floats) -> Fit:
    """With a state for each of `outputs`, after the others of its subsystem. It takes over the gain."""
    system, old = fit.system, fit.system.structure
    owners = old.network.output_owners[outputs]
    orders = old.orders + np.bincount(owners, minlength=len(old.orders))
    structure = Structure(old.network, orders, continuous=old.continuous, ramps=old.ramps)
    added = old.offsets[1:][owners] + np.arange(len(owners))
    moved = np.setdiff1d(np.arange(structure.n + old.m + 1 + old.r), added)
    n, read = structure.n, np.flatnonzero(outputs)
    table = np.zeros((n + old.r, n + old.m + 1 + old.r))
    table[moved[old.rows], moved[old.columns]] = system.scaled(Part.K, 0.1).theta
    table[added, added] = np.log(poles[outputs]) if old.continuous else poles[outputs]
    table[added, n + old.m + 1 + read], table[n + read, added] = _FIRST_GAIN * poles[outputs], 1.0
    x0 = np.zeros((n, system.x0.shape[1]))
    x0[moved[: old.n]] = system.x0
    return replace(
        fit, system=with_stable_predictor(System(structure, table[structure.rows, structure.columns], x0))
    )
