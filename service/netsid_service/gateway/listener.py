"""The gateway's socket, which `netsid serve` keeps open across restarts of the gateway."""

import ipaddress
import socket

from netsid_worker.errors import SetupError
from netsid_worker.store import Store


def listen(store: Store) -> socket.socket:
    """Without an API key it may only be a loopback one."""
    host, port = store.settings.host, store.settings.port
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not ipaddress.ip_address(address[0]).is_loopback and not store.keys.required():
            raise SetupError(
                "key-needed",
                f"Without an API key netsid listens on loopback only, not on {host}. "
                "Make one with `netsid keys create NAME`.",
            )
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        raise SetupError(
            "cannot-listen",
            f"Cannot listen on {host}, port {port}: {error.strerror}. "
            "Give another --port, or 0 for a free one.",
        ) from error
    # Connections inherit this. Without it, an answer sent in two parts waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
