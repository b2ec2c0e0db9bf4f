"""Minimize a System's error plus its prior, by the optimizer that suits the problem."""

from collections.abc import Callable

import numpy as np

from netsid.arrays import Bools
from netsid.identification.refinement import lbfgs
from netsid.identification.refinement.marquardt import Marquardt
from netsid.identification.refinement.unknowns import Unknowns
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.fit import Fit

_MARQUARDT_ITERATIONS = 40
_FEW_UNKNOWNS = 250  # up to here the whole Hessian is the faster way for any model


def is_dense(unknowns: Unknowns, signals: Signals) -> bool:
    """Whether the whole Hessian is used. Stiff models need it, and small ones but for a network's tiles."""
    few = np.count_nonzero(unknowns.moved) + unknowns.structure.n <= _FEW_UNKNOWNS and not signals.stand_ins
    return bool(few or unknowns.structure.continuous or unknowns.prior.paced)


def minimize(
    unknowns: Unknowns,
    signals: Signals,
    tick: Callable[[], None],
    *,
    iterations: int | None = None,
    counted: Bools | None = None,
    hopeless: float = np.inf,
    pinned: bool = False,
) -> Fit:
    """Over all samples or the `counted` ones. `Marquardt` explains `hopeless` and `pinned`."""
    if is_dense(unknowns, signals):
        search = Marquardt(unknowns, signals, tick, counted=counted, pinned=pinned)
        search.run(iterations or _MARQUARDT_ITERATIONS // (1 + pinned), hopeless)
        return Fit(search.objective.system, signals)
    # Small problems are cheap, and the hard ones among them need many iterations.
    steps = 4 * iterations if iterations else int(np.clip(2e7 / signals.y.size, 150, 400))
    system, x = lbfgs.minimize(unknowns, signals, steps, tick, counted)
    return Fit(system, signals, x)
