"""What a call to the service may raise. All are `netsid.errors.NetsidError`s.

ServiceError
    RequestError      the file, plant or options were refused; also a `netsid.errors.InputError`
    AccessError       the API key is missing, revoked or read-only
    NotFoundError     there is no such dataset, job, model or subsystem
    ConflictError     it is in use, or the job has no result
    UnavailableError  the service was unreachable, busy or failing for as long as the client tried
    JobError          the job failed or was canceled
"""

import httpx

from netsid.errors import InputError, NetsidError


class ServiceError(NetsidError):
    """`code` and `message` are the service's. `status` is None where no HTTP answer was at fault."""

    def __init__(
        self, code: str, message: str, status: int | None = None, request_id: str | None = None
    ) -> None:
        super().__init__(code, message)
        self.status = status
        self.request_id = request_id


class RequestError(ServiceError, InputError):
    """The request cannot succeed as it is."""


class AccessError(ServiceError):
    """The API key does not allow this."""


class NotFoundError(ServiceError):
    """Nothing has this id or name."""


class ConflictError(ServiceError):
    """The request does not fit the present state of what it concerns."""


class UnavailableError(ServiceError):
    """The same call may succeed later."""


class JobError(ServiceError):
    """A job ended without a result."""

    def __init__(self, code: str, message: str, job_id: str = "") -> None:
        super().__init__(code, message)
        self.job_id = job_id


_BY_STATUS: dict[int, type[ServiceError]] = {
    400: RequestError,
    401: AccessError,
    403: AccessError,
    404: NotFoundError,
    409: ConflictError,
    413: RequestError,
    422: RequestError,
    429: UnavailableError,
}


def error_of(response: httpx.Response) -> ServiceError:
    """The exception for an answer that is not a success."""
    status = response.status_code
    kind = _BY_STATUS.get(status, UnavailableError if status >= 500 else ServiceError)
    try:
        problem = response.json()
        return kind(problem["code"], problem["detail"], status, problem.get("request_id"))
    except (ValueError, KeyError, TypeError):  # a proxy's page, or another program on that port
        url = response.url.copy_with(userinfo=b"", query=None)
        message = (
            f"{url} answered {status} {response.reason_phrase}. Check that this is the address of netsid."
        )
        return kind("unexpected-answer", message, status)
