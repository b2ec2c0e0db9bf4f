"""The front page: static files that use the public API, and so hold no data and need no key."""

from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

router = APIRouter(include_in_schema=False)

_FILES = {path.name: path for path in (Path(__file__).parent / "static").iterdir()}
# Stated here because some systems' MIME tables call JavaScript plain text, which browsers refuse to run.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; connect-src 'self'; img-src 'self' data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; style-src 'self'"
)


@router.get("/")
def front_page() -> FileResponse:
    return static_file("index.html")


@router.get("/static/{name}")
def static_file(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404)
    # The report in the viewer's frame inherits this policy, and carries its styles inline.
    policy = _POLICY + " 'unsafe-inline'" if name == "viewer.html" else _POLICY
    headers = {
        "Content-Security-Policy": policy,
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-cache",
    }
    return FileResponse(_FILES[name], media_type=_TYPES.get(_FILES[name].suffix), headers=headers)
