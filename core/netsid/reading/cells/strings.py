"""Columns of text, as pyarrow holds them."""

import re
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Strings: TypeAlias = Any  # a pyarrow array of strings; pyarrow ships without types


def tidy(text: Strings) -> Strings:
    """Cells without the blanks around them; null where nothing is left."""
    trimmed = pc.utf8_trim(text, ' \t\r\n\0"\u00a0\u202f\u3000\ufeff')
    return pc.if_else(pc.equal(trimmed, ""), pa.scalar(None, trimmed.type), trimmed)


def encode(text: Strings) -> tuple[np.ndarray, list[str]]:
    """The distinct cells in order of appearance, and each row's index among them (-1 for an empty cell)."""
    distinct = pc.unique(text).drop_null()
    codes = pc.index_in(text, value_set=distinct).fill_null(-1)
    return np.asarray(codes.to_numpy(zero_copy_only=False)), distinct.to_pylist()


def spell(value: object) -> str | None:
    """A typed value as a cell of text that can be read in only one way."""
    if isinstance(value, float | np.floating):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(float(value)))
    return None if value is None else str(value).encode(errors="replace").decode()
