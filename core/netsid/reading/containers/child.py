"""Running a parser in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, BinaryIO

from netsid.errors import InputError, LimitError
from netsid.machine import child_environment
from netsid.reading.containers.damage import damaged
from netsid.reading.context import Context


def convert_in_child(
    kind: str, label: str, file: BinaryIO, memory: int, context: Context
) -> tuple[Path, dict[str, Any]]:
    """Run `converters.py` on a file, within bounds of memory, disk and time."""
    source, target, limits = context.scratch.new_path(), context.scratch.new_path(), context.limits
    file.seek(0)
    with source.open("wb") as copy:
        shutil.copyfileobj(file, copy)
    script = Path(__file__).with_name("converters.py")
    memory = 2**31 + min(memory, 32 * limits.max_cells, 4 * limits.max_unpacked_bytes)
    bounds = (limits.max_cells, memory, limits.max_unpacked_bytes)
    seconds = 60 + source.stat().st_size / 1e5
    # The child loads no module from the working folder (""), and no HDF5 plugin that a file asks for.
    environment = child_environment(filter(None, sys.path)) | {"HDF5_PLUGIN_PRELOAD": "::"}
    try:
        run = subprocess.run(
            [sys.executable, "-P", script, kind, source, target, *map(str, bounds)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=seconds,
            env=environment,
        )
    except subprocess.TimeoutExpired:
        raise damaged(label, f"it was not read in {seconds:.0f} s") from None
    if b"ModuleNotFoundError" in run.stderr or b"ImportError" in run.stderr:
        raise ImportError(run.stderr.decode(errors="replace").splitlines()[-1])
    if run.returncode:
        raise damaged(label, "its parser stopped, or ran out of the memory allowed for a file of this size")
    result: dict[str, Any] = json.loads(run.stdout.splitlines()[-1])
    if "errno" in result:
        raise OSError(result["errno"], os.strerror(result["errno"]))
    if "overflow" in result:
        context.unpack(limits.max_unpacked_bytes + 1)
    if "failure" in result:
        raise damaged(label, result["failure"])
    if "refusal" in result:
        raise (LimitError if result["refusal"][0] == "too-many-cells" else InputError)(*result["refusal"])
    return target, result
