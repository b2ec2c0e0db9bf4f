"""Lists, a page at a time."""

from typing import Annotated, Generic, TypeVar

from fastapi import Query

from netsid.spec import Report

Item = TypeVar("Item")

PAGE_SIZE = 100
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items on this page.")]
Cursor = Annotated[str | None, Query(description="The `next` of the page before.")]


class Page(Report, Generic[Item]):
    """Part of a list. Items added or deleted meanwhile never make another one repeat or go missing."""

    items: list[Item]
    next: str | None
    """The `cursor` of the following page, or null on the last."""
