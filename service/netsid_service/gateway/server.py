"""`netsid gateway`: the server that runs the application."""

import socket
from contextlib import suppress

import uvicorn

from netsid_service.gateway.app import create_app
from netsid_service.gateway.listener import listen
from netsid_worker import logs, startup
from netsid_worker.settings import Settings


def run(settings: Settings, listener: socket.socket | None = None) -> None:
    """Serve until SIGTERM or SIGINT, on `listener` or else on the settings' host and port."""
    logs.configure(settings)
    app = create_app(settings)
    startup.prepare(app.state.gateway.store)
    listener = listener or listen(app.state.gateway.store)
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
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
