"""The machine around netsid: how many cores it may use, and other programs' variables."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Libraries read these behind our back, and some prefer them to what they are told: obstore the first,
# Celery the second, its process pool the third, and the Prometheus client the last.
_FOREIGN = ("AWS_", "CELERY_", "DJANGO_", "PROMETHEUS_MULTIPROC_DIR")


def drop_foreign_variables() -> None:
    """Remove from this process the variables that would override netsid's settings."""
    for name in [name for name in os.environ if name.upper().startswith(_FOREIGN)]:
        del os.environ[name]


def cores(root: Path = Path("/")) -> int:
    """Those that this process may run on, but no more than the CPU quota of its container or service."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([allowed, *(math.ceil(quota) for quota in _quotas(root) if quota > 0)])


def _quotas(root: Path) -> Iterator[float]:
    """In cores, of this process's control group and all above it, in version 1 or 2."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers:
            mount, files = "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, files = "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A container may see its own group at the top, whatever that is called on the host.
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # no quota is "max", or -1 in version 1
                text = " ".join((root / mount / folder / name).read_text() for name in files)
                quota, period = map(int, text.split())
                yield quota / period
