"""Lists, a page at a time."""

import re
from typing import Annotated, Generic, TypeVar

from fastapi import Query

from netsid.errors import InputError
from netsid.spec import Report

Item = TypeVar("Item")

PAGE_SIZE = 100
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items on this page.")]
Cursor = Annotated[str | None, Query(description="The `next` of the page before.")]
Named = Annotated[str | None, Query(max_length=200, description="Only those with exactly this name.")]
Labeled = Annotated[
    tuple[str, ...],
    Query(max_length=32, description="Only those with this label, as KEY=VALUE or KEY. May be repeated."),
]


class Page(Report, Generic[Item]):
    """Part of a list. Items added or deleted meanwhile never make another one repeat or go missing."""

    items: list[Item]
    next: str | None
    """The `cursor` of the following page, or null on the last."""


def numbered(count: int, limit: int, cursor: str | None) -> tuple[range, str | None]:
    """The positions on a page of a list that never changes, and the cursor of the following page."""
    if cursor is not None and not (re.fullmatch(r"[0-9]{1,12}", cursor) and int(cursor) < count):
        raise InputError("invalid-cursor", "The cursor is not one that a page of this list gave.")
    positions = range(int(cursor or 0), count)[:limit]
    return positions, str(positions.stop) if positions.stop < count else None
