"""What may be set about an analysis, and what it finds. O, J, D, p and t are the paper's letters."""

from pydantic import Field

from netsid.findings import Finding
from netsid.plant.description import Name
from netsid.spec import Report, Spec

LONGEST_WINDOW = 50


class AnalysisOptions(Spec):
    """How far to lift the network, and how closely a banded matrix must match the inverse Gramian."""

    p: int | None = Field(default=None, ge=1, le=LONGEST_WINDOW)
    """The observability matrix stacks p + 1 samples. By default the least p that gives it full rank."""
    tolerance: float = Field(default=0.01, ge=1e-10, lt=1)
    """For the error of cutting D off after t hops, relative to D, in the 1-norm."""
    subsystem: Name | None = None
    """Whose block row of D is listed. By default the one in the middle."""


class Theorem(Report):
    """The constants of the decay theorem: |D[i, j]| <= c * decay_rate ** |i - j|, for states i and j."""

    c: float
    bandwidth: int
    """The largest |i - j| at which J has an entry, the paper's g."""
    decay_rate: float
    """The paper's lambda."""
    decay_rate_per_hop: float
    """For any graph: a block of D has a norm of at most c * decay_rate_per_hop ** hops."""
    guaranteed_t: int
    """The least t at which the bound on the truncation error is within the tolerance."""


class Hop(Report):
    """D at one distance from its diagonal."""

    hops: int
    norm: float
    """The largest spectral norm of a block at this distance, in the listed block row."""
    norm_bound: float
    truncation_error: float
    """The 1-norm of what is lost if D is cut off after this distance, over the examined subsystems."""
    truncation_bound: float
    """The paper's bound on a chain; on another graph, the sum of the bounds on all that is cut off."""


class Decay(Report):
    """The Gramian J = O'O, and how fast its inverse D fades with distance."""

    condition_number: float
    basis_free_condition_number: float
    """With each subsystem's diagonal block of J made the identity, which undoes any choice of basis."""
    gramian_norm: float
    inverse_norm: float
    """Both are spectral norms."""
    theorem: Theorem
    subsystem: str
    row: list[Hop]
    """Up to 50 hops."""
    t: int
    """The least t at which the truncation error is within the tolerance."""
    examined: int
    """How many subsystems' block rows `t` and the truncation errors rest on: all, up to 200."""


class Analysis(Report):
    """Whether a subsystem's state can be told from measurements near it. Its size is bounded."""

    subsystems: int
    states: int
    """Without those that hold dead times."""
    observability_index: int | None
    """The fewest consecutive samples that determine the state, which is the least p plus one."""
    p: int
    tolerance: float
    matrix_shape: tuple[int, int]
    """Of the structured observability matrix O."""
    matrix_entries: int
    gramian_entries: int
    """Both count what is not zero."""
    decay: Decay | None
    """Null if J has no inverse; a finding then says why."""
    findings: list[Finding]
