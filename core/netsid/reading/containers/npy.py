"""numpy's files, loaded without pickles and within the limits."""

import math
import zipfile
from typing import IO

import numpy as np

from netsid.errors import InputError
from netsid.reading.containers.arrays import select
from netsid.reading.context import Context


def load_npy(file: IO[bytes], size: int, name: str, context: Context) -> np.ndarray:
    """An array whose declared shape has been checked before any memory is set aside for it."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    what = f"The array {name!r}" if name else "The array"
    if dtype.hasobject:
        raise InputError(
            "pickled-data",
            f"{what} holds pickled Python objects, which are never loaded. Save it as numbers.",
        )
    context.limits.check_shape(math.prod(shape[:1]), math.prod(shape[1:]), what)
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise InputError(
            "corrupt-file", f"{what} declares the shape {shape}, but is cut short. Save it again."
        )
    file.seek(0)
    return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def load_npz(archive: zipfile.ZipFile, context: Context) -> dict[str, np.ndarray]:
    members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
    arrays, cells = {}, 0
    for name in select(list(members), context):
        with archive.open(members[name]) as file:
            arrays[name] = load_npy(file, members[name].file_size, name, context)
        cells += arrays[name].size
        context.limits.check_shape(cells, 1, "The file, taken as one column,")
    return arrays
