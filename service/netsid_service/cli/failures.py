"""How a command ends when it cannot do its work: one line on standard error and a status."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from netsid_service.cli.terminal import printable

ALARM = 1
ERROR = 2  # also click's status for a wrong command line
INTERRUPTED, PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE


@contextmanager
def plain_failures() -> Iterator[None]:
    """Python ends with status 1 on any exception, which a cron job would take for an alarm."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _warn(str(message))
            yield
    except (click.exceptions.Exit, click.exceptions.NoArgsIsHelpError):
        raise
    except (KeyboardInterrupt, click.Abort):
        click.echo("Interrupted.", err=True)
        sys.exit(INTERRUPTED)
    except BrokenPipeError:  # as after `| head`; Python's last flush must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(PIPE_CLOSED)
    except Exception as error:
        if os.environ.get("NETSID_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        click.echo(f"Error: {printable(_describe(error))}", err=True)
        sys.exit(ERROR)


def _warn(message: str) -> None:
    click.echo(f"Warning: {printable(message)}", err=True)


def _describe(error: Exception) -> str:
    from pydantic import ValidationError

    from netsid.errors import NetsidError
    from netsid.spec import describe

    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, NetsidError):
        return error.message
    if isinstance(error, ValidationError):
        return describe(error.errors(), error.title.lower())
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    cause = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {cause} (set NETSID_TRACEBACK=1 for details)"
