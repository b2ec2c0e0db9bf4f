"""Who may do what. It is decided from the headers alone, before a body is read."""

import re
from ipaddress import ip_address
from urllib.parse import urlsplit

from anyio import to_thread
from fastapi import Request

from netsid_service.gateway.problems import HttpError
from netsid_worker.store import Store

_OPEN_PATHS = {"/", "/docs", "/openapi.json", "/healthz", "/readyz"}
_OPEN_FOLDERS = ("/static/", "/docs/")
_READING = {"GET", "HEAD", "OPTIONS"}
_FORWARDING = re.compile(r"via|(.+-)?forwarded(-.+)?|(.+-)?(real|client|connecting)-ip")
_INVALID_KEY = {"WWW-Authenticate": 'Bearer error="invalid_token"'}


class Access:
    """Once a key has been made, data needs a key. Until then, only this machine's own programs get in."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._keyed = False

    async def keyed(self) -> bool:
        """Whether keys are in force. They stay so for good, even if all are revoked."""
        self._keyed = self._keyed or await to_thread.run_sync(self._store.keys.required)
        return self._keyed

    async def check(self, request: Request) -> None:
        """Raises HttpError unless the request may go on."""
        path = request.scope["path"]
        is_open = path in _OPEN_PATHS or path.startswith(_OPEN_FOLDERS)
        foreign = self._foreign(request)
        if is_open and foreign is None:
            return  # without asking the database, which may be what /readyz has to report on
        if not await self.keyed():
            if foreign is not None:
                raise foreign
        elif not is_open:
            await self._check_key(request)

    async def _check_key(self, request: Request) -> None:
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not secret.strip():
            message = "This service needs an API key. Send it as the header `Authorization: Bearer KEY`."
            raise HttpError(401, "missing-key", message, {"WWW-Authenticate": "Bearer"})
        key = await to_thread.run_sync(self._store.keys.check, secret.strip())
        if key is None:
            message = "The API key is wrong or revoked. The operator makes one with `netsid keys create`."
            raise HttpError(401, "invalid-key", message, _INVALID_KEY)
        if key.read_only and request.method not in _READING:
            raise HttpError(403, "read-only-key", "This API key may only read. Use a full key.")
        request.state.key_id = key.id

    def _foreign(self, request: Request) -> HttpError | None:
        """Why a service without keys would refuse this request.

        A proxy on this machine connects from loopback for anybody. Host stops a web page whose name was
        pointed at this machine, and Origin stops any other page.
        """
        allowed = self._store.settings.allowed_hosts
        host, origin = request.headers.get("host", "").lower(), request.headers.get("origin")
        if request.client is None or not _is_loopback(request.client.host):
            return _refuse("foreign-client", "connections from other machines")
        if forwarding := next(filter(_FORWARDING.fullmatch, request.headers), None):
            return _refuse("foreign-proxy", f"requests through a proxy (header {forwarding[:100]!r})")
        if "authorization" in request.headers:
            # It is a proxy's login, or the sender believes that a key protects this service.
            message = (
                "This service has no API key, so the Authorization header holds none of its keys. Leave it "
                "out, or make a key with `netsid keys create` and the service's own --data-dir."
            )
            return HttpError(401, "invalid-key", message, _INVALID_KEY)
        name = _host_name(host)
        if not (_is_loopback(name) or name in allowed or host in allowed):
            return _refuse("foreign-host", f"the Host {host[:100]!r}, which is not in NETSID_ALLOWED_HOSTS")
        if origin is not None:
            site = origin.lower().partition("://")[2]
            if site != host and site not in allowed:
                return _refuse("foreign-origin", f"requests from pages of {origin[:100]!r}")
        return None


def _refuse(code: str, what: str) -> HttpError:
    return HttpError(
        403, code, f"This service has no API key, so it refuses {what}. Make one with `netsid keys create`."
    )


def _host_name(host: str) -> str:
    try:
        parts = urlsplit(f"//{host}")
    except ValueError:
        return ""
    return (parts.hostname or "") if parts.netloc == host and "@" not in host else ""


def _is_loopback(name: str) -> bool:
    try:
        address = ip_address(name)
    except ValueError:
        return name == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
