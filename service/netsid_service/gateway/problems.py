"""Every error as an RFC 9457 problem, and the same problems in the OpenAPI document."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Scope

from netsid.errors import IdentificationError, InputError, LimitError, NetsidError
from netsid.spec import Report, describe
from netsid_worker.errors import (
    BlobError,
    ConflictError,
    NotFoundError,
    QueueFullError,
    SetupError,
    StorageFullError,
    UnavailableError,
    is_disk_full,
)

MEDIA_TYPE = "application/problem+json"
_LONGEST_DETAIL = 4000  # a message may quote what the user sent
_RETRY_SECONDS = {429: "5", 503: "2"}
_STATUS_BY_CODE = {"idempotency-key-reused": 422, "job-too-large": 422}
_STATUS_BY_CLASS: dict[type, int] = {
    NotFoundError: 404,
    ConflictError: 409,
    LimitError: 413,
    InputError: 422,
    IdentificationError: 422,
    QueueFullError: 429,
    UnavailableError: 503,
    SetupError: 503,
    BlobError: 503,
    StorageFullError: 507,
}
_MEANINGS = {
    400: "The body is not JSON, or it was cut off.",
    401: "The API key is missing, wrong or revoked.",
    403: "The key is read-only, or a service without keys was reached from elsewhere.",
    404: "What the request names does not exist.",
    408: "The body stopped arriving.",
    409: "The request does not fit the present state of what it concerns.",
    413: "The body or the table in it is past a limit.",
    422: "The request cannot be used as given. `detail` names the place and the remedy.",
    429: "The queue is full. Try again after `Retry-After` seconds.",
    503: "The database or the file storage is away, or one stored file cannot be used.",
    507: "The service's disk is full. Nothing was stored.",
}

log = logging.getLogger(__name__)


class Problem(Report):
    """Why a request was refused."""

    type: str
    """Stable: `urn:netsid:problem:` and the code."""
    code: str
    title: str
    status: int
    detail: str
    """The place, the cause and the remedy, for people."""
    request_id: str
    """Also in the `X-Request-ID` header and in the service's log."""


class HttpError(NetsidError):
    """A refusal that only HTTP has."""

    def __init__(
        self, status: int, code: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(code, message)
        self.status = status
        self.headers = headers or {}


def declared(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def respond(scope: Scope, error: Exception) -> Response:
    """The one error handler."""
    refusal = _refusal(scope, error)
    problem = Problem(
        type=f"urn:netsid:problem:{refusal.code}",
        code=refusal.code,
        title=refusal.code.replace("-", " ").capitalize(),
        status=refusal.status,
        detail=refusal.message[:_LONGEST_DETAIL].encode(errors="backslashreplace").decode(),
        request_id=scope["state"]["request_id"],
    )
    headers = dict(refusal.headers)
    if refusal.status in _RETRY_SECONDS:
        headers["Retry-After"] = _RETRY_SECONDS[refusal.status]
    return Response(problem.model_dump_json(), refusal.status, headers, MEDIA_TYPE)


def _refusal(scope: Scope, error: Exception) -> HttpError:
    if is_disk_full(error):
        error = StorageFullError()
    match error:
        case HttpError():
            return error
        case NetsidError() if known := [c for c in type(error).__mro__ if c in _STATUS_BY_CLASS]:
            status = _STATUS_BY_CODE.get(error.code, _STATUS_BY_CLASS[known[0]])
            return HttpError(status, error.code, error.message)
        case RequestValidationError():
            # The first part of a path says only "body" or "query".
            faults = [fault | {"loc": fault["loc"][1:] or fault["loc"]} for fault in error.errors()]
            return HttpError(422, "invalid-request", describe(faults))
        case ClientDisconnect():
            return HttpError(400, "incomplete-body", "The connection closed before the body ended.")
        case HTTPException(status_code=404 | 405):
            code = "unknown-route" if error.status_code == 404 else "method-not-allowed"
            message = f"There is no route {scope['method']} {scope['path'][:200]}. /docs lists them all."
            return HttpError(error.status_code, code, message, error.headers)
        case HTTPException():
            code = HTTPStatus(error.status_code).phrase.lower().replace(" ", "-")
            return HttpError(error.status_code, code, error.detail, error.headers)
    log.error("request failed", exc_info=error)
    return HttpError(
        500, "internal-error", "This is a fault in netsid. Its log has the cause, by request id."
    )
