"""Celery on Redis. A message says only that work is waiting; the database says which."""

import hashlib
import logging
import os
import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from celery import Celery
from kombu.connection import Connection
from kombu.exceptions import KombuError
from redis import AuthenticationError, RedisError, ResponseError, SSLConnection

from netsid_worker.errors import SetupError, UnavailableError
from netsid_worker.settings import Settings

QUEUE = "netsid"
TASK = "netsid.work"
_TIMEOUT = 2.0
_MOST_CALLS = 16  # at a time; each worker calls its other idle processes itself
_ONCE = {"max_retries": 0}

log = logging.getLogger(__name__)


def embedded_socket(settings: Settings) -> Path:
    """Where the broker of `netsid serve` listens: in the data folder, if a socket address can say so."""
    path = settings.data_dir / "netsid-broker" / "socket"
    if re.fullmatch(r"[A-Za-z0-9_./-]{1,100}", str(path)):
        return path
    digest = hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
    return Path("/tmp") / f"netsid-{os.getuid()}-{digest}" / "socket"


def _url(settings: Settings) -> str:
    if settings.broker_url is None:
        return f"redis+socket://{embedded_socket(settings)}"
    # kombu takes several addresses to fail over between.
    return ";".join(map(_checked, settings.broker_url.get_secret_value().split(";")))


def _checked(url: str) -> str:
    """The address, made to verify a certificate, which kombu by default does not. Raises SetupError."""
    if url.startswith("rediss://") and "ssl_cert_reqs" not in parse_qs(url.partition("?")[2]):
        url += f"{'&' if '?' in url else '?'}ssl_cert_reqs=required"
    try:
        if not url.startswith(("redis://", "rediss://", "redis+socket:///")) or "#" in url:
            raise ValueError
        parsed: Any = Connection(url)  # type: ignore[no-untyped-call]
        int(parsed.virtual_host.strip("/") or 0)
        SSLConnection(**parsed.ssl or {})
    except (KeyError, TypeError, ValueError):  # their text may hold the password
        raise SetupError(
            "invalid-setting",
            "NETSID_BROKER_URL must look like redis://:password@host:6379/0, or for TLS like "
            "rediss://:password@host:6379/0?ssl_ca_certs=FILE. Percent-encode the password's punctuation. "
            "Leave the setting out for the broker that `netsid serve` brings.",
        ) from None
    tls = parsed.ssl or {}
    for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"):
        if name in tls and not os.access(tls[name], os.R_OK):
            raise SetupError(
                "invalid-setting", f"NETSID_BROKER_URL names {tls[name]} as {name}, which cannot be read."
            )
    return url


def create_celery(settings: Settings) -> Celery:
    app = Celery("netsid", set_as_current=False, fixups=[])
    app.conf.update(
        broker_url=_url(settings),
        # Leases bring lost work back. Celery's own redelivery would repeat healthy steps and poison ones.
        broker_transport_options={
            "ack_emulation": False,
            "socket_timeout": _TIMEOUT,
            "socket_connect_timeout": _TIMEOUT,
        },
        broker_connection_timeout=_TIMEOUT,
        broker_connection_retry_on_startup=True,
        broker_connection_max_retries=None,
        task_default_queue=QUEUE,
        task_ignore_result=True,
        worker_disable_prefetch=True,
        worker_enable_remote_control=False,
        worker_lost_wait=0.1,
        worker_pool_start_method="spawn",  # obstore hangs in a forked child
        worker_proc_alive_timeout=120,
    )
    return app


class Broker:
    """The sending side."""

    def __init__(self, settings: Settings) -> None:
        self._app = create_celery(settings)

    def wake(self, count: int = 1) -> None:
        """Call `count` idle workers to the database. If that fails, the reconciler calls them later."""
        try:
            with self._app.producer_or_acquire() as producer:
                producer.connection.ensure_connection(**_ONCE)
                for _ in range(min(count, _MOST_CALLS)):
                    self._app.send_task(TASK, producer=producer, retry=False)
        except (KombuError, RedisError, OSError) as error:
            log.warning("The broker did not take a message, which will be sent again: %s", str(error))

    def backlog(self) -> int:
        """Messages that no worker has taken yet."""
        try:
            with self._app.connection_or_acquire() as connection:
                connection.ensure_connection(**_ONCE)
                return int(connection.default_channel.client.llen(QUEUE))
        except (KombuError, RedisError, OSError) as error:
            raise UnavailableError("broker-unavailable", "The broker does not answer.") from error

    def check(self) -> None:
        """Raises SetupError if the broker is there but will never do. One that is away may come back."""
        try:
            self.backlog()
        except UnavailableError as error:
            for cause in _causes(error):
                if isinstance(cause, ssl.SSLCertVerificationError):
                    raise SetupError(
                        "untrusted-broker",
                        f"The broker's certificate is not trusted: {cause.verify_message.rstrip('.')}. Name "
                        "a private authority with ?ssl_ca_certs=FILE in NETSID_BROKER_URL, and use a host "
                        "name that is in the certificate.",
                    ) from error
                if isinstance(cause, AuthenticationError) or type(cause) is ResponseError:
                    raise SetupError(
                        "broker-refused",
                        f"The broker refuses netsid: {str(cause).rstrip('.')}. "
                        "Check the password and the database number in NETSID_BROKER_URL.",
                    ) from error

    def close(self) -> None:
        self._app.close()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """kombu and redis each wrap what they catch."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
