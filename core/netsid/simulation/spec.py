"""What a user writes to ask for a simulated record."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from netsid.plant.description import Layout, Plant, check_channel_count
from netsid.simulation.systems import DRAWS, Heat, Masses, Matrices, System, spectral_radius
from netsid.spec import Spec

_FASTEST_EXCHANGE = 200


def _system_form(value: Any) -> str | None:
    if isinstance(value, str):
        return "[word]"
    if not isinstance(value, Mapping | Spec):
        return None
    fields = dict(value)
    return f"[{fields['kind']}]" if "kind" in fields else "[matrices]" if "A" in fields else None


class Simulation(Spec):
    """A plant with known matrices, and the experiment that is run on it. The defaults are the paper's."""

    system: Annotated[
        Annotated[Literal["heat", "masses"], Tag("[word]")]
        | Annotated[Heat, Tag("[heat]")]
        | Annotated[Masses, Tag("[masses]")]
        | Annotated[Matrices, Tag("[matrices]")],
        Discriminator(
            _system_form,
            custom_error_type="system",
            custom_error_message="give 'heat' or 'masses', an object with one of them as its 'kind', "
            "or the matrices 'A', 'E', 'B' and 'C'",
        ),
    ] = "heat"
    """A preset's name, a preset with parameters, or local matrices."""
    layout: Layout
    coupling: Literal["direct", "continuous"] = "direct"
    """`direct` takes one explicit step for a sample. `continuous` samples the differential equation exactly,
    with inputs held; local matrices are then those of dx/dt."""
    samples: int = Field(default=2000, ge=10, le=10_000_000)
    snr_db: float | None = Field(default=25.0, ge=-40, le=300)
    """Each output's variance over that of its white measurement noise, in decibels. Null for no noise."""
    input: Literal["white", "binary", "steps", "lowpass"] = "white"
    """Gaussian noise, a random sign, Gaussian levels that are held, or filtered noise; of unit variance."""
    hold: int = Field(default=20, ge=1, le=10_000)
    """Samples in a step of `steps`, or in the time constant of `lowpass`."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    runs: int = Field(default=1, ge=1, le=1000)
    """More than one makes a Monte Carlo study: the same plant, with new inputs and noise in each run."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_channel_count(self.layout.size, sum(self._channels()))
        system = self.resolved_system()
        if (
            radius := spectral_radius(system, self.layout, continuous=self.coupling == "continuous")
        ) >= 1 - 1e-12:
            remedy = {
                Heat: "Lower 'time_step', 'diffusivity' or 'spread', or raise 'space_step'",
                Masses: "Lower 'time_step' or 'spread', or raise 'mass'",
                Matrices: "Make A or the coupling E smaller",
            }[type(system)]
            raise ValueError(
                f"the system is unstable on this layout: its spectral radius reaches {radius:.4g} and must "
                f"stay below 1. {remedy}"
            )
        if self.coupling == "continuous" and (rate := self._exchange(system)) > _FASTEST_EXCHANGE:
            raise ValueError(
                f"neighbors exchange {rate:.4g} times within a sample, and the limit is {_FASTEST_EXCHANGE}. "
                "Lower 'time_step'"
            )
        return self

    def _exchange(self, system: System) -> float:
        """A sample reaches further the larger this is, and so costs more to simulate."""
        E = system.blocks(self.layout, np.ones((1, DRAWS)), continuous=True).E[0]
        return float(np.abs(E).sum(axis=(0, 2)).max())

    def resolved_system(self) -> System:
        """`system`, with a preset's name replaced by its default parameters."""
        if isinstance(self.system, str):
            return Heat(kind="heat") if self.system == "heat" else Masses(kind="masses")
        return self.system

    def plant(self) -> Plant:
        """Subsystem i has the channels u{i} and y{i}, or u{i}_1, u{i}_2, ... where it has several."""
        m, r = self._channels()
        return Plant(layout=self.layout, inputs=_patterns("u", m), outputs=_patterns("y", r))

    def _channels(self) -> tuple[int, int]:
        """The inputs and outputs of one subsystem."""
        system = self.system
        return (len(system.B[0]), len(system.C)) if isinstance(system, Matrices) else (1, 1)


def _patterns(letter: str, count: int) -> tuple[str, ...]:
    return (letter + "{i}",) if count == 1 else tuple(f"{letter}{{i}}_{k + 1}" for k in range(count))
