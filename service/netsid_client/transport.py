"""Requests that are tried again for as long as that is safe and may help."""

import math
import random
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
from pydantic import BaseModel, ValidationError

from netsid.errors import InputError
from netsid_client.errors import ServiceError, UnavailableError, error_of

Value = TypeVar("Value", bound=BaseModel)
Read = TypeVar("Read")

_PASSING = {429, 502, 503, 504}
_FIRST_PAUSE, _LONGEST_PAUSE = 0.2, 5.0
_FIRST_CONTACT_SECONDS = 2.0  # an address that has never answered is more likely wrong than restarting
_PAGE = 200


def path(*parts: str) -> str:
    """Each part stays one segment, whatever it holds."""
    for part in parts:
        if not isinstance(part, str):
            raise InputError("invalid-request", f"Give an id or a name as text, not a {type(part).__name__}.")
    return "/v1/" + "/".join(quote(part, safe="").replace(".", "%2E") for part in parts)


class Transport:
    """Callers make each request safe to repeat, with an Idempotency-Key where it starts work."""

    def __init__(self, http: httpx.Client, retry_seconds: float) -> None:
        self._http = http
        self._retry_seconds = retry_seconds
        self._answered = False

    def value(self, kind: type[Value], method: str, path: str, **request: Any) -> Value:
        """The answer's JSON as a typed value."""
        return self._parse(kind, self.call(method, path, httpx.Response.read, **request))

    def items(self, kind: type[Value], path: str, /, **filters: str | list[str] | None) -> Iterator[Value]:
        """A whole list, fetched a page at a time as it is consumed."""
        params = {name: value for name, value in filters.items() if value is not None} | {"limit": str(_PAGE)}
        while True:
            page = self.value(_Page, "GET", path, params=params)
            yield from map(kind.model_validate, page.items)
            if page.next is None:
                return
            params["cursor"] = page.next

    def call(
        self,
        method: str,
        path: str,
        read: Callable[[httpx.Response], Read],
        *,
        body: Callable[[], Iterable[bytes]] | None = None,
        retry: bool = True,
        **request: Any,
    ) -> Read:
        """What `read` makes of a successful answer. `body` and `read` start afresh in each attempt."""
        first_failure, pause, maybe_done = math.inf, _FIRST_PAUSE, False
        while True:
            try:
                with self._send(method, path, body, request) as response:
                    gone = method == "DELETE" and response.status_code == 404 and maybe_done
                    if response.is_success or gone:
                        return read(response)
                    response.read()
                error, wait = error_of(response), _retry_after(response.headers)
                if response.status_code not in _PASSING or error.code == "blob-unusable":
                    raise error
            except httpx.RequestError as cause:
                error, wait = self._unreachable(cause), 0.0
            now, maybe_done = time.monotonic(), True
            first_failure = min(first_failure, now)
            wait += pause * random.uniform(0.5, 1)  # clients that failed together do not return together
            patience = (
                self._retry_seconds if self._answered else min(self._retry_seconds, _FIRST_CONTACT_SECONDS)
            )
            if not retry or now + wait - first_failure > patience:
                raise error
            time.sleep(wait)
            pause = min(2 * pause, _LONGEST_PAUSE)

    @contextmanager
    def _send(
        self, method: str, path: str, body: Callable[[], Iterable[bytes]] | None, request: Mapping[str, Any]
    ) -> Iterator[httpx.Response]:
        built = self._http.build_request(method, path, content=body() if body else None, **request)
        with closing(self._http.send(built, stream=True)) as response:
            self._answered = True
            yield response

    def _parse(self, kind: type[Value], content: bytes) -> Value:
        try:
            return kind.model_validate_json(content)
        except ValidationError as error:
            message = f"{self._address} did not answer as netsid does. Check the address, and both versions."
            raise ServiceError("unexpected-answer", message) from error

    def _unreachable(self, cause: httpx.RequestError) -> ServiceError:
        reason = str(cause).rstrip(".") or type(cause).__name__
        message = (
            f"No answer from {self._address} ({reason}). Check the address, and that netsid is running there."
        )
        error = UnavailableError("unreachable", message)
        error.__cause__ = cause
        return error

    @property
    def _address(self) -> httpx.URL:
        return self._http.base_url.copy_with(userinfo=b"")


class _Page(BaseModel):
    items: list[Any]
    next: str | None = None


def _retry_after(headers: httpx.Headers) -> float:
    """The header holds seconds or a date."""
    text = headers.get("Retry-After", "0")
    try:
        return (
            float(text) if text.isdecimal() else max(parsedate_to_datetime(text).timestamp() - time.time(), 0)
        )
    except ValueError:
        return 0.0
