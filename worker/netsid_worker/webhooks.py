"""Webhooks, signed as Standard Webhooks specifies, for hosts that the operator allows."""

import base64
import hmac
import time

import anyio
import httpx

from netsid.errors import InputError
from netsid_worker.settings import Settings

TIMEOUT = 10  # seconds, for a whole try


def check_url(text: str, settings: Settings) -> httpx.URL:
    """The address as the client that sends to it understands it. Raises InputError."""
    try:
        url = httpx.URL(text)
        host = url.raw_host.decode().lower()
    except (httpx.InvalidURL, ValueError):
        url, host = httpx.URL(), ""
    if url.scheme not in ("http", "https") or not host or url.userinfo or not 0 <= (url.port or 0) < 2**16:
        raise InputError(
            "invalid-webhook", "The webhook must be an http or https address with no user name or password."
        )
    host = f"[{host}]" if ":" in host else host
    usual = 443 if url.scheme == "https" else 80
    port = usual if url.port is None else url.port
    if not {f"{host}:{port}", *([host] if port == usual else [])} & set(settings.webhook_hosts):
        raise InputError(
            "webhook-not-allowed",
            f"Webhooks to {host}:{port} are not allowed. Ask the operator to add it to NETSID_WEBHOOK_HOSTS.",
        )
    return url


def send(id: str, address: str, body: str, settings: Settings) -> int:
    """Try once, and return the status. Raises httpx.HTTPError, or InputError for a host no longer allowed."""
    url, timestamp = check_url(address, settings), str(int(time.time()))
    signature = hmac.digest(settings.webhook_key, f"{id}.{timestamp}.{body}".encode(), "sha256")
    headers = {
        "content-type": "application/json",
        "user-agent": "netsid",
        "webhook-id": id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
    }
    return anyio.run(_post, url, body, headers)


async def _post(url: httpx.URL, body: str, headers: dict[str, str]) -> int:
    """httpx's timeout is for each read, which a receiver that drips never reaches. A task can be canceled."""
    async with httpx.AsyncClient(timeout=None, follow_redirects=False) as client:
        with anyio.move_on_after(TIMEOUT):
            # Streamed, so that the answer's body is never read.
            async with client.stream("POST", url, content=body, headers=headers) as answer:
                return answer.status_code
    raise httpx.TimeoutException(f"no answer within {TIMEOUT} s")
