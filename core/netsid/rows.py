"""A list of results that reads as a table."""

from typing import Any, TypeVar

from netsid.errors import optional
from netsid.spec import Report

Row = TypeVar("Row", bound=Report)

_SHOWN = 20


class Rows(list[Row]):
    """A plain list, but for how it prints and `to_pandas`."""

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a column for each field, and NaN for None."""
        cells = [{name: float("nan") if value is None else value for name, value in row} for row in self]
        return optional("pandas", "to_pandas").DataFrame(cells)

    def __repr__(self) -> str:
        if not self:
            return "[]"
        table = [list(type(self[0]).model_fields), *([_cell(v) for _, v in row] for row in self[:_SHOWN])]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in table]
        return "\n".join(lines + ([f"... and {len(self) - _SHOWN:,} more"] if len(self) > _SHOWN else []))


def _cell(value: object) -> str:
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)
