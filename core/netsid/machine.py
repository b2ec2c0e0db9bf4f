"""How many cores netsid may use, and how a process is kept to one of them."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

# With more threads BLAS sums in another order, and is no faster on matrices of a tile's size.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def child_environment(path: Iterable[str]) -> dict[str, str]:
    """For an interpreter that finds its libraries on this `path`, and keeps to one core."""
    return os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, path))}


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
