"""`netsid gateway`: the server that runs the application."""

import logging
import shlex
import socket
from contextlib import suppress

import uvicorn

from netsid_service.gateway.app import create_app
from netsid_service.gateway.listener import listen
from netsid_worker import logs, startup
from netsid_worker.settings import Settings

log = logging.getLogger(__name__)


def run(settings: Settings, listener: socket.socket | None = None) -> None:
    """Serve until SIGTERM or SIGINT, on `listener` or else on the settings' host and port."""
    logs.configure(settings)
    app = create_app(settings)
    store = app.state.gateway.store
    startup.prepare(store)
    store.broker.check()
    listener = listener or listen(store)
    if not store.keys.required():
        log.warning(
            "There is no API key, so every program on this machine has full access, and so has anyone who "
            "comes through a proxy or tunnel on it. Before you set one up, run `netsid keys create NAME "
            "--data-dir %s`.",
            shlex.quote(str(settings.data_dir)),
        )
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        workers=1,  # whatever WEB_CONCURRENCY says
        ws="none",
        lifespan="on",
        timeout_keep_alive=75,  # longer than clients and proxies keep a connection, so that they close it
        timeout_graceful_shutdown=3,
    )
    with suppress(KeyboardInterrupt):
        _Server(config).run(sockets=[listener])


class _Server(uvicorn.Server):
    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.config.app.state.gateway.stopping = True  # type: ignore[union-attr]
        await super().shutdown(sockets)
