"""The only work on all pairs of subsystems: whose probes show in the errors of whom."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import chdtri

from netsid.arrays import Floats, Ints, Singles
from netsid.identification.graph.blocks import Probes
from netsid.kernels.filters import lowpass

_LEADS, _MEMORIES = (1, 2, 3), (3.0, 15.0)  # samples after a probe's move at which an error may answer it
_ANSWERS = len(_LEADS) + len(_MEMORIES)
_BY_CHANCE = 0.2  # unrelated subsystems on a list, on average


def answers(errors: Floats) -> Singles:
    """For each output, rows whose products with an unrelated probe are independent, and of unit variance."""
    samples, start = errors.shape[1], np.zeros(1, dtype=np.int64)
    ahead = [np.roll(errors, -lead, axis=1) for lead in _LEADS]
    ahead += [lowpass(ahead[-1][:, ::-1], tau, start)[:, ::-1] for tau in _MEMORIES]
    rows = np.stack(ahead, axis=1)
    products = rows @ rows.swapaxes(1, 2) / samples
    ridge = 1e-9 * products[:, :1, :1] + 1e-30
    whitening = np.linalg.inv(np.linalg.cholesky(products + ridge * np.eye(_ANSWERS)))
    return np.asarray(whitening @ rows, dtype=np.float32).reshape(-1, samples)


def as_errors(probes: Singles) -> Floats:
    """Their `answers` meet the probes that follow them, where those of errors meet the ones before."""
    return np.roll(probes, max(_LEADS), axis=1).astype(float)


def likeliest(
    targets: Sequence[Singles], known: Sequence[list[int]], blocks: Iterable[Probes], count: int, size: int
) -> list[list[int]]:
    """For the `answers` of each target, up to `count` of the `size` subsystems, other than those `known`."""
    rows, first = np.vstack(targets), np.cumsum([0, *(len(own) // _ANSWERS for own in targets)])[:-1]
    skipped = np.repeat(np.arange(len(known)), [len(own) for own in known]), np.concatenate(known)
    scores, sources = np.zeros((len(targets), 0), np.float32), np.zeros((len(targets), 0), np.int64)
    for probes in blocks:
        members, starts = np.unique(probes.owners, return_index=True)
        squares = ((rows @ probes.rows.T) ** 2).reshape(-1, _ANSWERS, len(probes.rows)).sum(axis=1)
        squares = np.maximum.reduceat(np.maximum.reduceat(squares, first), starts, axis=1)
        at = np.searchsorted(members, skipped[1]).clip(max=len(members) - 1)
        here = members[at] == skipped[1]
        squares[skipped[0][here], at[here]] = 0.0
        scores = np.hstack([scores, squares])
        sources = np.hstack([sources, np.broadcast_to(members, squares.shape)])
        best: Ints = np.argsort(-scores, axis=1, kind="stable")[:, :count]
        scores, sources = np.take_along_axis(scores, best, axis=1), np.take_along_axis(sources, best, axis=1)
    beyond_chance = scores > chdtri(_ANSWERS, _BY_CHANCE / size)
    return [own[kept].tolist() for own, kept in zip(sources, beyond_chance, strict=True)]
