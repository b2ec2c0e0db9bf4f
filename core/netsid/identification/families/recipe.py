"""What says how to make a candidate, so that every tile can make the same one."""

from dataclasses import dataclass
from typing import Literal, Protocol

from netsid.arrays import Bools
from netsid.identification.refinement.unknowns import Prior
from netsid.identification.screening.signals import Signals
from netsid.identification.structure.system import System

Form = Literal["blocks", "lag", "store", "series", "paths"]


@dataclass(frozen=True)
class Recipe:
    """`form` is `blocks` for the paper's free matrices; the others are those of the `lumped` family."""

    order: int  # of blocks: states for each subsystem
    past: int
    future: int
    regularization: float
    criterion: Literal["simulation", "prediction"] | None  # None: no refinement
    form: Form = "blocks"
    coupling: Literal["direct", "continuous"] = "direct"
    prefilter: Literal["none", "difference"] = "none"
    feedthrough: bool = False
    delay: bool = True  # use the estimated dead times
    trim: bool = False  # drop the states whose singular values are noise
    uncoupled: bool = False  # start without the couplings that the subspace step found
    unstable: bool = False  # leave an unstable model as it is


class Family(Protocol):
    """A module of this folder. Its starts are its own affair, and `Fitter` says which recipe takes which."""

    def unknowns(self, recipe: Recipe, system: System, signals: Signals) -> tuple[Bools, Prior]:
        """The entries that the recipe leaves free, and what is believed of them."""
