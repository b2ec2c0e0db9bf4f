"""An identified network: sparse global matrices in the user's units."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from netsid.arrays import Floats, Ints, Sparse
from netsid.assessment import Assessment
from netsid.dynamics import respond
from netsid.errors import InputError
from netsid.findings import Finding
from netsid.network import Network
from netsid.subsystem_view import SubsystemView, view


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """x(k+1) = A x + B (u - u0) + f + K e,   y = C x + D (u - u0) + y0 + e.

    States are listed subsystem by subsystem: first its `order` states, then a shift register for
    each of its inputs that has a dead time. Channels follow `network.input_names` and `output_names`.
    """

    network: Network
    orders: Ints  # by subsystem, without the shift registers
    delays: tuple[tuple[int, ...], ...]  # by subsystem, for each of `network.inputs[i]`
    A: Sparse
    B: Sparse
    C: Sparse
    D: Sparse
    K: Sparse
    f: Floats
    u0: Floats
    y0: Floats
    sample_time: float | None = None
    assessment: Assessment | None = None  # None for a model that was not identified from data

    @cached_property
    def state_offsets(self) -> Ints:
        """Subsystem i has the states from `state_offsets[i]` up to `state_offsets[i + 1]`."""
        return np.concatenate([[0], np.cumsum(self.orders + [sum(own) for own in self.delays])])

    def __repr__(self) -> str:
        step = "unknown sample time" if self.sample_time is None else f"sample time {self.sample_time:g} s"
        parts = [
            f"{len(self.network)} subsystems, {len(self.f)} states",
            f"{len(self.u0)} in, {len(self.y0)} out, {step}",
        ]
        if self.assessment:
            vaf = self.assessment.summary.vaf
            if spread := getattr(vaf, vaf.scored_by):
                parts.append(f"held-out {vaf.scored_by} VAF {spread.mean:.2f} %")
        return f"Model({', '.join(parts)})"

    def subsystem(self, which: str | int) -> SubsystemView:
        """The local matrices and the evidence for one subsystem, by name or by position from 0."""
        network = self.network
        i = network.index(which) if isinstance(which, str) else int(which)
        if not -len(network) <= i < len(network):
            raise InputError(
                "unknown-subsystem",
                f"The model has no subsystem {i}; positions run from 0 to {len(network) - 1}.",
            )
        i %= len(network)
        channels = [network.input_names[k] for k in network.inputs[i]]
        channels += [network.output_names[k] for k in network.outputs[i]]
        places = [(network.names[i], None), *((None, channel) for channel in channels)]
        return view(self, i, [finding for place in places for finding in self._findings.get(place, ())])

    @cached_property
    def _findings(self) -> dict[tuple[str | None, str | None], list[Finding]]:
        """By (subsystem, None), or by (None, channel) for those that name only a channel."""
        found: dict[tuple[str | None, str | None], list[Finding]] = {}
        for finding in self.assessment.findings if self.assessment else ():
            place = (finding.subsystem, None) if finding.subsystem else (None, finding.channel)
            found.setdefault(place, []).append(finding)
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, which `load` reads; a name in .mat or .json gets that export instead."""
        from netsid.export import export

        suffix = Path(path).suffix.lower()
        Path(path).write_bytes(export(self, suffix[1:] if suffix in (".mat", ".json") else "npz"))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Model":
        """Read a file from `save` or from the `npz` export."""
        from netsid.model_file import from_bytes

        return from_bytes(Path(path).read_bytes())

    def simulate(self, u: ArrayLike, x0: ArrayLike | None = None) -> Floats:
        """The outputs (samples by outputs) for inputs `u` (samples by inputs), from the state `x0`."""
        moved = np.asarray(u, dtype=float) - self.u0
        x = respond(self.A, moved @ self.B.T + self.f, None if x0 is None else np.asarray(x0, dtype=float))
        return np.asarray(x @ self.C.T + moved @ self.D.T + self.y0)
