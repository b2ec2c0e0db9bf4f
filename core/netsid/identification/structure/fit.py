"""A System with the signals it was fitted on, and its states there."""

from dataclasses import dataclass
from functools import cached_property

from netsid.arrays import Floats
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.errors import run
from netsid.identification.structure.system import System


@dataclass(frozen=True, eq=False)
class Fit:
    """Unless `given`, the states are its predictor's. A search holds many fits, and needs those of few."""

    system: System
    signals: Signals
    given: Floats | None = None
    stabilized: bool = False

    @cached_property
    def x(self) -> Floats:
        """States by samples."""
        return self._states()

    @cached_property
    def last_states(self) -> Floats:
        """By runs."""
        return self._states()[:, self.signals.starts + self.signals.lengths - 1]

    def _states(self) -> Floats:
        return run(self.system, self.signals, predict=True)[0] if self.given is None else self.given
