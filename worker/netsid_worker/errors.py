"""What the store and the processes around it raise, beyond the library's errors."""

import errno

from netsid.errors import NetsidError


def first_line(error: BaseException) -> str:
    """What the library at the root of an error said, for logs and operators."""
    while error.__cause__ is not None:
        error = error.__cause__
    return str(error).strip().partition("\n")[0] or type(error).__name__


def is_disk_full(error: Exception) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class NotFoundError(NetsidError):
    """No dataset, job, model, monitor or key has this id."""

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


class BlobError(NetsidError):
    """One blob cannot be used although the store works, so waiting does not help."""

    def __init__(self, key: str, fault: str) -> None:
        super().__init__(
            "blob-unusable",
            f"The service's file {key} {fault}. The operator must repair its permissions or restore it from "
            "a backup. A dataset can also be deleted and uploaded again.",
        )
        self.args = (key, fault)  # what unpickling calls the class with


class StorageFullError(NetsidError):
    """There is no room to write. Nothing was stored."""

    def __init__(self, code: str = "storage-full", message: str = "") -> None:
        super().__init__(
            code,
            message or "The service's disk is full. Delete datasets or models, or add space, and try again.",
        )


class SetupError(NetsidError):
    """The settings do not allow a process to start."""
