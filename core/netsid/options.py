"""What a user may set about an identification. Whatever is left out is chosen from the data."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from netsid.spec import Spec

MOST_STATES = 20
LONGEST_DELAY = 200

Order = Annotated[int, Field(ge=1, le=MOST_STATES, strict=True)]
Delay = Annotated[int, Field(ge=0, le=LONGEST_DELAY, strict=True)]


class Reach(Spec):
    """The channels of all subsystems within `radius` hops, at each of `lags`."""

    radius: int = Field(ge=0, le=50)
    lags: tuple[Annotated[int, Field(ge=0, le=50)], ...] = Field(default=(0,), max_length=51)


class Neighborhood(Spec):
    """The measurements that stand in for the neighbors' states: radii and lags, or the paper's p and t."""

    outputs: Reach | None = None
    inputs: Reach | None = None
    p: int | None = Field(default=None, ge=1, le=10)
    t: int | None = Field(default=None, ge=0, le=20)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.p is None) != (self.t is None) or (self.p is not None and (self.outputs or self.inputs)):
            raise ValueError("give 'p' and 't' together, or 'outputs' and 'inputs' instead")
        return self

    def reaches(self) -> tuple[Reach, Reach]:
        """Those of outputs and of inputs."""
        if self.p is not None and self.t is not None:
            return (
                Reach(radius=1 + 2 * self.p + self.t, lags=tuple(range(self.p + 1))),
                Reach(radius=3 * self.p + self.t, lags=tuple(range(1, self.p + 1))),
            )
        empty = Reach(radius=0, lags=())
        return self.outputs or empty, self.inputs or empty


def _form(value: Any) -> str:
    """Picks the member of a union by JSON type, so that an error speaks of that member alone."""
    return (
        "[word]" if isinstance(value, str) else "[number]" if isinstance(value, int | float) else "[object]"
    )


class Options(Spec):
    """Anything set here is obeyed; anything chosen is reported in the result's `settings`."""

    method: Literal["auto", "subspace"] = "auto"
    """`auto` chooses settings, identifies and refines. `subspace` is the paper's algorithm alone."""
    order: Annotated[
        Annotated[Literal["auto"], Tag("[word]")]
        | Annotated[Order, Tag("[number]")]
        | Annotated[dict[str, Order], Tag("[object]")],
        Discriminator(_form),
    ] = "auto"
    """States per subsystem: one number, or numbers by subsystem name with the rest estimated."""
    identical: bool | Literal["directional"] = False
    """All subsystems share their matrices, with one E, or one for each direction of a layout."""
    coupling: Literal["auto", "direct", "continuous"] = "auto"
    """`direct`: within a sample a subsystem feels its listed neighbors only, as in the paper. `continuous`:
    the graph is that of the plant in continuous time, and the sampled model reaches further."""
    graph: Literal["given", "complete", "discover"] = "given"
    """`complete` adds the neighbors and inputs that the record shows to be missing. `discover` ignores the
    listed neighbors, and finds them all."""
    past: int | None = Field(default=None, ge=1, le=200)
    """Samples of the past that a state is estimated from."""
    future: int | None = Field(default=None, ge=1, le=200)
    """Samples of the future that a state must explain; at most `past`."""
    regularization: float | None = Field(default=None, ge=0, le=1000)
    """Ridge weight of the subspace step, relative to the variance of each channel."""
    neighborhood: (
        Annotated[
            Annotated[Literal["search"], Tag("[word]")] | Annotated[Neighborhood, Tag("[object]")],
            Discriminator(lambda value: "[word]" if isinstance(value, str) else "[object]"),
        ]
        | None
    ) = None
    """By default, the outputs of a subsystem and its neighbors, and its own inputs."""
    form: Literal["pbsid", "ssarx"] = "pbsid"
    """The subspace form: PBSID-opt, or SSARX as in the paper."""
    criterion: Literal["simulation", "prediction"] | None = None
    """The error that refinement minimizes: of a free run, or of the one-step predictor."""
    prefilter: Literal["none", "difference"] | None = None
    """`difference` fits changes between samples, which removes drifting disturbances."""
    feedthrough: bool | None = None
    """Whether inputs act on outputs within the same sample (D)."""
    delay: (
        Annotated[
            Annotated[Delay, Tag("[number]")] | Annotated[dict[str, Delay], Tag("[object]")],
            Discriminator(lambda value: "[object]" if isinstance(value, dict) else "[number]"),
        ]
        | None
    ) = None
    """Dead time in samples: one number, or numbers by input name with the rest estimated."""
    validation: float = Field(default=0.25, ge=0.05, le=0.75)
    """The last share of each experiment, held out for scoring."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.past is not None and self.future is not None and self.future > self.past:
            raise ValueError(f"'future' ({self.future}) may not exceed 'past' ({self.past})")
        if self.identical and isinstance(self.order, dict):
            raise ValueError("identical subsystems have one order; give 'order' as one number")
        if self.identical and self.neighborhood == "search":
            raise ValueError("identical subsystems have one neighborhood; give radii, or 'p' and 't'")
        if self.method == "subspace" and self.criterion is not None:
            raise ValueError("'criterion' steers refinement, which method 'subspace' skips; remove one")
        if self.coupling == "continuous" and (self.method == "subspace" or self.identical):
            other = "'identical'" if self.identical else "method 'subspace'"
            raise ValueError(f"{other} gives the paper's direct coupling, not 'continuous'; remove one")
        if self.graph != "given" and self.identical:
            raise ValueError(
                f"'identical' needs the graph as given, not {self.graph!r}. Find the graph without it, and "
                "then submit the model's plant with it"
            )
        return self
