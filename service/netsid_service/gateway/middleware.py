"""What every request passes through: an id, the access check, bounds on its body, a log line, metrics."""

import logging
import re
import secrets
import time

import anyio
from fastapi import Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from netsid_service.gateway import problems
from netsid_service.gateway.problems import HttpError
from netsid_service.gateway.state import Gateway
from netsid_worker import logs

_STALL_SECONDS = 60
_UPLOADS = re.compile(r"/v1/(datasets|monitors/[^/]+/samples)")

log = logging.getLogger(__name__)


class Middleware:
    def __init__(self, app: ASGIApp, gateway: Gateway) -> None:
        self._app = app
        self._gateway = gateway

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        method, status, started = scope["method"], 0, time.perf_counter()
        # A copy, since the server must still see HEAD to know that no body follows.
        request = Request(scope := {**scope, "method": "GET" if method == "HEAD" else method})
        prefix, answering = _prefix(request), anyio.CancelScope()
        if scope["path"] == "/openapi.json":
            scope["root_path"] = prefix  # FastAPI names it as the server, where /docs sends its trials
        given = request.headers.get("x-request-id", "")
        request_id = given if re.fullmatch(r"[A-Za-z0-9_.:-]{1,64}", given) else secrets.token_hex(8)
        request.state.request_id, request.state.key_id = request_id, None

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                headers = MutableHeaders(scope=message)
                headers.update({"X-Request-ID": request_id, "X-Content-Type-Options": "nosniff"})
                if "location" in headers:
                    headers["location"] = prefix + headers["location"]
                await send(message)
                if method == "HEAD":  # the body may be long, or a stream that stays open
                    await send({"type": "http.response.body"})
                    answering.cancel()
            elif method != "HEAD":
                await send(message)

        with logs.context(request_id=request_id):
            try:
                await self._gateway.access.check(request)
                with answering:
                    await self._app(scope, self._bounded(request, receive), stamped)
            except Exception as error:
                if status:
                    raise  # the server drops the connection, so that half an answer cannot pass for a whole
                await problems.respond(scope, error)(scope, receive, stamped)
            finally:
                self._record(request, method, status, time.perf_counter() - started)

    def _bounded(self, request: Request, receive: Receive) -> Receive:
        """Starlette's own limit answers in plain text, and lets a stalled client hold its upload open."""
        is_upload = _UPLOADS.fullmatch(request.scope["path"]) is not None
        setting = "max_upload_bytes" if is_upload else "max_json_bytes"
        limit = getattr(self._gateway.store.settings, setting)
        too_large = HttpError(
            413,
            "body-too-large",
            f"The body is larger than the limit of {limit:,} bytes (NETSID_{setting.upper()}). "
            + ("Compress the file, or split it." if is_upload else "Describe a regular plant by its layout."),
        )
        if int(request.headers.get("content-length", 0)) > limit:
            raise too_large
        size, complete = 0, False

        async def bounded() -> Message:
            nonlocal size, complete
            with anyio.move_on_after(None if complete else _STALL_SECONDS):
                message = await receive()
                size += len(message.get("body", b""))
                complete = not message.get("more_body", False)
                if size > limit:
                    raise too_large
                return message
            raise HttpError(
                408, "stalled-body", f"No part of the body came for {_STALL_SECONDS} s. Send again."
            )

        return bounded

    def _record(self, request: Request, method: str, status: int, seconds: float) -> None:
        route = getattr(request.scope.get("route"), "path_format", "other")
        self._gateway.metrics.observe(method, route, status, seconds)
        fields = {
            "method": method,
            "path": request.scope["path"][:200],
            "status": status,
            "milliseconds": round(1000 * seconds, 1),
            "key_id": request.state.key_id,
        }
        # Polling would drown all else.
        routine = request.method == "GET" and status < 400
        log.log(logging.DEBUG if routine else logging.INFO, "request", extra=fields)


def _prefix(request: Request) -> str:
    """The sub-path under which a proxy shows this service. It is a plain path, and so names no other host."""
    given = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    return given if re.fullmatch(r"(/[\w.~%@:+-]+)+", given, re.ASCII) else ""
