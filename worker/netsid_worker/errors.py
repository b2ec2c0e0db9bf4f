"""What the store and the processes around it raise, beyond the library's errors."""

from netsid.errors import NetsidError


class NotFoundError(NetsidError):
    """No dataset, job, model or key has this id."""

    def __init__(self, kind: str, id: str) -> None:
        super().__init__(
            "not-found", f"There is no {kind} with the id {id[:100]!r}. It may have been deleted."
        )
        self.args = (kind, id)  # what unpickling calls the class with


class ConflictError(NetsidError):
    """The request does not fit the present state of what it concerns."""


class QueueFullError(NetsidError):
    """Too many jobs are waiting; the same request may succeed later."""


class UnavailableError(NetsidError):
    """The database, the blobs or the broker cannot be reached; the same request may succeed later."""


class StorageFullError(NetsidError):
    """There is no room to write. Nothing was stored."""

    def __init__(self, code: str = "storage-full", message: str = "") -> None:
        super().__init__(
            code,
            message or "The service's disk is full. Delete datasets or models, or add space, and try again.",
        )


class SetupError(NetsidError):
    """The settings do not allow a process to start."""
