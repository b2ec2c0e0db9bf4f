"""Parts of a large fit that tell as much about a few subsystems' uncertainty as all of it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from netsid.arrays import ranges
from netsid.identification.refinement.instants import SETTLING, STRETCHES, Evenness
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import Errors
from netsid.identification.structure.fit import Fit
from netsid.identification.structure.stability import spectral_radius
from netsid.identification.structure.system import Structure, System
from netsid.plant.network import Cut

_HOPS, _RECUTS = 2, 2


def around(fit: Fit, core: list[int]) -> tuple[Cut, Fit]:
    """The model of `core` and its surroundings, with the rest of the tile held still.

    A subsystem may owe its stability to a neighbor, so the cut moves on if it leaves the part unstable.
    """
    network, parts = fit.signals.network, []
    room = max(2 * len(core), len(network.halo(core, 1, upstream=False)))
    nearest = network.halo(core, _HOPS, upstream=False)[:room]
    members = sorted([*core, *nearest])
    for _ in range(_RECUTS + 1):
        parts.append((cut := network.cut(members), part := _held_still(fit, cut)))
        (A,) = part.system.matrices("A")
        if spectral_radius(A) < 1:
            return parts[-1]
        poles, modes = np.linalg.eig(A.toarray() if sp.issparse(A) else A)
        energy = np.add.reduceat(
            np.abs(modes[:, np.argmax(np.abs(poles))]) ** 2, part.system.structure.offsets[:-1]
        )
        members = sorted({*members, *network.halo([members[np.argmax(energy)]], _HOPS, upstream=False)})
    return parts[0]


def _held_still(fit: Fit, cut: Cut) -> Fit:
    whole, signals = fit.system.structure, fit.signals
    structure = Structure(cut.network, whole.orders[cut.members])
    states, outputs = ranges(whole.offsets[cut.members], structure.orders), np.array(cut.outputs)
    rows = np.concatenate([states, whole.n + outputs])
    columns = np.concatenate(
        [states, whole.n + np.array([*cut.inputs, whole.m]), whole.n + whole.m + 1 + outputs]
    )
    theta = fit.system.table[rows[structure.rows], columns[structure.columns]]
    own = Signals(
        cut.network, signals.u[cut.inputs], signals.y[outputs], signals.seen[outputs], signals.lengths
    )
    return Fit(System(structure, theta, fit.system.x0[states]), own, fit.x[states])


def excerpts(fit: Fit, errors: Errors, slowest: float) -> tuple[Fit, Errors]:
    """A few stretches of a long and even record, with errors so much smaller that they weigh like all of it.

    Any other record stays whole. `slowest` is the model's longest time constant, in samples.
    """
    signals, samples = fit.signals, len(fit.signals.age)
    evenness = Evenness(signals.u, errors.values)
    length, room = max(evenness.shortest, int(SETTLING * slowest)), samples // STRETCHES
    at = ranges(np.arange(STRETCHES) * room + (room - length) // 2, np.full(STRETCHES, min(length, room)))
    if 2 * length > room or not evenness.holds(at):
        return fit, errors
    u, e, seen = signals.u[:, at], errors.values[:, at], errors.seen[:, at]
    firsts = np.flatnonzero((np.arange(len(at)) % length == 0) | (signals.age[at] == 0))
    lengths = tuple(np.diff(firsts, append=len(at)).tolist())
    abridged = replace(signals, u=u, y=signals.y[:, at], seen=seen, lengths=lengths)
    system = replace(fit.system, x0=fit.x[:, at[firsts]])
    return Fit(system, abridged, fit.x[:, at]), Errors(e * np.sqrt(len(at) / samples), seen)
