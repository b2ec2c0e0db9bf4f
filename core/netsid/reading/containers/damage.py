"""A parser's failure as a refusal of the file."""

import contextlib
import errno
from collections.abc import Iterator

from netsid.errors import InputError, NetsidError


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Parsers raise errors of every type on a damaged file. A failing machine is another matter."""
    try:
        yield
    except (NetsidError, ImportError):
        raise
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EMFILE):
            raise
        raise damaged(kind, str(error)[:200] or type(error).__name__) from None


def damaged(kind: str, cause: str) -> InputError:
    cause = "".join(filter(str.isprintable, cause)).rstrip(". ")
    return InputError(
        "corrupt-file", f"The {kind} file is damaged, cut short or locked ({cause}). Save or send it again."
    )
