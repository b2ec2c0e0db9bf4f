"""Logs on standard error: one JSON object a line, or plain text on a terminal."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

from netsid_worker.settings import Settings

_fields: ContextVar[dict[str, Any]] = ContextVar("log_fields")
_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message", "data"}


@contextmanager
def context(**fields: Any) -> Iterator[None]:
    """Add these fields, such as `job_id` and `request_id`, to every line logged inside."""
    token = _fields.set(_fields.get({}) | fields)
    try:
        yield
    finally:
        _fields.reset(token)


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        extra = {name: value for name, value in vars(record).items() if name not in _BUILT_IN}
        fields = {name: value for name, value in (_fields.get({}) | extra).items() if value is not None}
        time = datetime.fromtimestamp(record.created, UTC)
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if not self.as_json:
            pairs = "".join(f" {name}={json.dumps(value, default=str)}" for name, value in fields.items())
            line = f"{time.astimezone():%H:%M:%S} {record.levelname.lower():<7} {record.getMessage()}{pairs}"
            return f"{line}\n{trace}" if trace else line
        head = {
            "time": time.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
        }
        return json.dumps(head | fields | ({"exception": trace} if trace else {}), default=str)


def configure(settings: Settings) -> None:
    """Send this process's logs to standard error. Other libraries speak only of trouble."""
    plain = settings.log_format == "text" or (settings.log_format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json=not plain))
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    logging.basicConfig(level=max(level, logging.WARNING), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in ("netsid_worker", "netsid_service"):
        logging.getLogger(name).setLevel(level)
