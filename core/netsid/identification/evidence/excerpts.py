"""Parts of a large fit that tell as much about a few subsystems' uncertainty as all of it."""

from dataclasses import replace

import numpy as np

from netsid.arrays import ranges
from netsid.identification.refinement.instants import SETTLING, STRETCHES, Evenness
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import Errors
from netsid.identification.structure.system import Fit, Structure, System
from netsid.plant.network import Cut


def held_still(fit: Fit, cut: Cut) -> Fit:
    """The model of the members of `cut` alone, with the rest of the tile held still."""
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
