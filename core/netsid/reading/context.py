"""What one call of `read` carries along."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from netsid.errors import LimitError
from netsid.findings import Finding
from netsid.reading.options import ReadLimits, ReadOptions

_ALWAYS_UNPACKED = 2**28


@dataclass
class Scratch:
    """Temporary files of one call, and the bytes unpacked so far."""

    folder: Callable[[], Path]
    size: int = 0
    """Of the file as it came."""
    unpacked: int = 0
    _numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    def new_path(self) -> Path:
        return self.folder() / str(next(self._numbers))


@dataclass
class Context:
    """The settings for reading one file, and what has been learned about it."""

    options: ReadOptions
    limits: ReadLimits
    scratch: Scratch
    findings: list[Finding] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    """Fields of `Reading`."""

    def note(
        self,
        code: str,
        message: str,
        severity: Literal["info", "warning"] = "info",
        channel: str | None = None,
    ) -> None:
        self.findings.append(Finding(code=code, message=message, severity=severity, channel=channel))

    def add_format(self, name: str) -> None:
        self.facts["format"] = ", ".join(filter(None, [self.facts.get("format"), name]))

    def for_part(self) -> "Context":
        """A context for one sheet or one file of an archive."""
        return Context(self.options, self.limits, self.scratch)

    def unpack(self, size: int) -> None:
        """Count bytes against the limit."""
        self.scratch.unpacked += size
        if self.scratch.unpacked > self.limits.max_unpacked_bytes:
            raise LimitError(
                "too-large-unpacked",
                f"The file unpacks to more than the limit max_unpacked_bytes of "
                f"{self.limits.max_unpacked_bytes:,}. Split it into several files.",
            )
        packed = self.scratch.size or math.inf
        if self.scratch.unpacked > max(_ALWAYS_UNPACKED, self.limits.max_compression * packed):
            raise LimitError(
                "too-large-unpacked",
                f"The file unpacks to more than {self.limits.max_compression:g} times its size, the limit "
                "max_compression. Send it unpacked.",
            )
