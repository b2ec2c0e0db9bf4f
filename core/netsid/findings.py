"""What netsid noticed about a file, a record or a model."""

from collections import Counter
from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel, ConfigDict


class Finding(BaseModel):
    """One observation in plain words, with what to do about it."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    code: str
    """Stable, in kebab case; docs/findings.md explains each."""
    message: str
    severity: Literal["info", "warning"] = "warning"
    """A warning casts doubt on the result; info says what was done about something."""
    channel: str | None = None
    subsystem: str | None = None


def condense(findings: Iterable[Finding], per_code: int = 10) -> list[Finding]:
    """Warnings first and at most `per_code` of a kind, followed by a count of the rest."""
    kept: list[Finding] = []
    counts: Counter[str] = Counter()
    for finding in findings:
        counts[finding.code] += 1
        if counts[finding.code] <= per_code:
            kept.append(finding)
    severity = {finding.code: finding.severity for finding in kept}
    for code, count in counts.items():
        if count > per_code:
            message = f"{count - per_code} more findings of this kind are not listed here."
            kept.append(Finding(code=code, message=message, severity=severity[code]))
    first_seen = {code: rank for rank, code in enumerate(counts)}
    return sorted(kept, key=lambda finding: (finding.severity != "warning", first_seen[finding.code]))
