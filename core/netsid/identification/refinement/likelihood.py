"""What refinement minimizes: V = 1/2 sum over outputs of N log(mean e^2).

That is the likelihood with unknown noise levels. It is in units of chi-square, and a noisy sensor weighs
little in it. e is the error of the predictor, which with K = 0 is that of a free run.
"""

import numpy as np

from netsid.arrays import Floats

_NOISE_FLOOR = 1e-8  # of an output's variance: below this, a fit counts as exact
_FEWEST_INDEPENDENT = 20  # samples that any record is worth
_MOST_ALIKE = 16.0  # outputs that count as one; a common disturbance leaves their differences to learn from


def noise_floor(y: Floats) -> Floats:
    """By output (row), what is added to mean e^2."""
    return np.asarray(_NOISE_FLOOR * np.maximum(np.einsum("ij,ij->i", y, y) / y.shape[1], 1e-6))


def memory(correlations: Floats, counts: Floats) -> float:
    """How many samples are worth one independent one, from each output's correlation of successive errors."""
    correlation = float(np.clip(np.median(correlations), 0, 0.9999))
    return min((1 + correlation) / (1 - correlation), max(float(counts.max()) / _FEWEST_INDEPENDENT, 1.0))


def redundancy(e: Floats, y: Floats) -> float:
    """How many errors `e` are worth one independent one, for fitting outputs `y`; both samples by outputs.

    By Bartlett's formula, errors that are alike in time or between outputs count as fewer only as far as
    the model's outputs are alike in the same way.
    """
    kept = e.any(axis=1)
    if np.count_nonzero(kept) < 2:
        return 1.0
    if not kept.all():
        e, y = e[kept], y[kept]
    modeled = y - e
    if not e.all():
        modeled *= e != 0
    across, ahead = 1.0, 1.0
    for series in (e, modeled):
        products = series.T @ series
        sizes = np.sqrt(products.diagonal().clip(1e-150))
        across = across * products / np.outer(sizes, sizes)
        ahead = ahead * np.einsum("ko,ko->o", series[1:], series[:-1]) / sizes**2
    alike = float(np.clip(np.sum(across) / e.shape[1], 1, _MOST_ALIKE))
    return memory(np.asarray(ahead), np.array([len(e)])) * alike
