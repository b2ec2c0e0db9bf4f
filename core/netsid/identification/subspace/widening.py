"""The neighborhood of each subsystem: as set, or widened until held-out prediction stops improving."""

import numpy as np

from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import Errors, spread
from netsid.identification.subspace.neighborhood import DEFAULT_NEIGHBORHOOD, Omega, Windows
from netsid.identification.subspace.states import regress_outputs
from netsid.kernels.series import Series
from netsid.options import Neighborhood, Options
from netsid.statespace.assessment import Widening

WIDEST = Neighborhood(p=1, t=2)
_PAST = 6
_SMALLEST_GAIN = 0.002  # of the squared error


def widest(options: Options) -> Neighborhood:
    return WIDEST if options.neighborhood == "search" else options.neighborhood or DEFAULT_NEIGHBORHOOD


def choose_neighborhoods(
    signals: Signals, options: Options
) -> tuple[list[Neighborhood], list[list[Widening]]]:
    """For each subsystem, the one to use and those that were tried."""
    count = len(signals.network)
    if options.neighborhood != "search":
        return [widest(options)] * count, [[]] * count
    head, tail = signals.split(options.validation)
    series = [Series([*part.y, *part.u], (options.past or _PAST) + 3) for part in (head, tail)]
    found = [_widen(head, tail, series, i, options) for i in range(count)]
    return [neighborhood for neighborhood, _ in found], [tried for _, tried in found]


def _widen(
    head: Signals, tail: Signals, series: list[Series], i: int, options: Options
) -> tuple[Neighborhood, list[Widening]]:
    windows = Windows(options.past or _PAST, 1, options.regularization or 1e-6)
    own = list(head.network.outputs[i])
    best, best_errors, tried = DEFAULT_NEIGHBORHOOD, None, []
    for neighborhood in (DEFAULT_NEIGHBORHOOD, *(Neighborhood(p=1, t=t) for t in range((WIDEST.t or 0) + 1))):
        omega = Omega.of(head.network, i, neighborhood)
        columns = omega.columns(windows)
        if best_errors is not None and 8 * len(columns.past) > len(head.age):
            break
        covariance = omega.window(series[0], columns.span).covariance(
            omega.usable(head, columns.span, len(columns.past))
        )
        weights = np.zeros((len(own), len(covariance)))
        weights[:, columns.regressors] = regress_outputs(covariance[None], columns, windows.ridge)[0]
        predicted = np.empty((len(own), len(tail.age)))
        omega.window(series[1], columns.span).filter(weights, predicted)
        errors = Errors.of(tail.y[own] - predicted, tail.seen[own] & (tail.age > windows.past + 1))
        variance = spread(tail.y[own], errors.seen)
        vaf = np.mean(100 * (1 - errors.mean_square / variance.clip(1e-300)).clip(0))
        tried.append(Widening(t=neighborhood.t, vaf_prediction=float(vaf), kept=False))
        if best_errors and not _improves(errors, best_errors):
            break
        best, best_errors = neighborhood, errors
    return best, [trial.model_copy(update={"kept": trial.t == best.t}) for trial in tried]


def _improves(errors: Errors, before: Errors) -> bool:
    """By twice the standard error of the gain, and by enough to be worth a wider neighborhood."""
    gains = ((before.values**2 - errors.values**2) / before.mean_square.clip(1e-300)[:, None]).mean(axis=0)
    return bool(gains.mean() > max(2 * gains.std() / np.sqrt(len(gains)), _SMALLEST_GAIN))
