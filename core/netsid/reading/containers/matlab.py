"""MATLAB files into a table."""

import zipfile
from typing import Any, BinaryIO

import numpy as np

from netsid.errors import InputError
from netsid.reading.containers.arrays import from_arrays
from netsid.reading.containers.child import convert_in_child
from netsid.reading.containers.npy import load_npz
from netsid.reading.context import Context
from netsid.reading.table import Table
from netsid.reading.wording import count, listing


def read_matlab(file: BinaryIO, size: int, context: Context) -> Table:
    path, result = convert_in_child("matlab", "MATLAB", file, 20_000 * size, context)
    context.add_format(f"matlab v{result['version']}")
    with zipfile.ZipFile(path) as archive:
        if not archive.namelist():
            raise InputError(
                "no-data",
                "The MATLAB file holds no numeric arrays. Convert tables and other objects first, as with "
                "table2array, or export them with writetable.",
            )
        if skipped := result["skipped"]:
            message = f"Left out {count(len(skipped), 'variable')} with no plain numbers: {listing(skipped)}."
            context.note("ignored-arrays", message)
        found = load_npz(archive, context)
    return from_arrays(_without_shared_prefix(found), context)


def _without_shared_prefix(arrays: dict[str, Any]) -> dict[str, Any]:
    """Where all arrays are fields of one structure, their own names are enough."""
    lists = [name for name, own in arrays.items() if isinstance(own, list) or np.size(own) > 1]
    prefixes = {name[: name.rfind(".") + 1] for name in lists}
    prefix = prefixes.pop() if len(prefixes) == 1 and len(lists) > 1 else ""
    short = {name.removeprefix(prefix): own for name, own in arrays.items()}
    return short if len(short) == len(arrays) else arrays
