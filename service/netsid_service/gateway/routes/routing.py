"""Routers that refuse what they do not know, and keep large bodies off the event loop."""

import json
from codecs import BOM_UTF8
from collections.abc import Callable, Coroutine
from typing import Any, get_origin

import pydantic_core
from anyio import to_thread
from fastapi import APIRouter, Request, Response, Security
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from starlette.datastructures import MutableHeaders

from netsid.errors import InputError, suggest
from netsid.spec import unique_keys
from netsid_service.gateway.problems import HttpError, declared

# This only describes keys in the OpenAPI document; `access` checks them, before any body is read.
KEY = Security(HTTPBearer(scheme_name="key", auto_error=False, description="Needed once a key exists."))


def resource_router(name: str) -> APIRouter:
    return APIRouter(
        prefix=f"/v1/{name}",
        tags=[name],
        route_class=_StrictRoute,
        dependencies=[KEY],
        responses=declared(401, 403, 413, 422, 503),
    )


def file_content(*media_types: str) -> dict[str, Any]:
    """For a route's `responses`."""
    return {"content": {media_type: {} for media_type in media_types}}


def attachment(filename: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{filename}"'}


class _Parsed(Request):
    """Hands FastAPI a body that is already checked."""

    def __init__(self, request: Request, content: bytes, value: Any) -> None:
        # `curl -d` calls its JSON a form. Keys and the Origin check are what keep other sites' forms out.
        MutableHeaders(scope=request.scope)["content-type"] = "application/json"
        super().__init__(request.scope, request.receive)
        self._content, self._value = content, value

    async def body(self) -> bytes:
        return self._content

    async def json(self) -> Any:
        return self._value


class _StrictRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        known: list[str] = []
        for parameter in self.dependant.query_params:  # a model stands for its fields
            known += getattr(parameter.field_info.annotation, "model_fields", [parameter.alias])
        lists = {
            own.alias for own in self.dependant.query_params if get_origin(own.field_info.annotation) is tuple
        }

        async def strictly(request: Request) -> Response:
            _check_query(request, known, lists)
            if self.body_field is not None and (content := await request.body()):
                limiter = request.app.state.gateway.submissions
                value = await to_thread.run_sync(self._parse, content, limiter=limiter)
                request = _Parsed(request, content, value)
            return await handle(request)

        return strictly

    def _parse(self, content: bytes) -> Any:
        try:
            # Unlike the standard library's, this parser refuses lone surrogates and deep nesting.
            value = pydantic_core.from_json(content.removeprefix(BOM_UTF8))
        except ValueError as error:
            raise HttpError(400, "invalid-json", f"The body is not JSON in UTF-8: {error}.") from None
        if not isinstance(value, dict):
            raise InputError("invalid-request", "The body must be a JSON object.")
        json.loads(content, object_pairs_hook=unique_keys, parse_int=str)  # only to refuse a repeated key
        parsed, faults = self.body_field.validate(value, loc=("body",)) if self.body_field else (None, [])
        if faults:
            raise RequestValidationError(faults)
        return parsed


def _check_query(request: Request, known: list[str], lists: set[str]) -> None:
    for name in request.query_params:
        if name not in known:
            remedy = suggest(name, known) if known else "This route takes none."
            raise InputError("invalid-request", f"Unknown query parameter {name[:100]!r}. {remedy}")
        if name not in lists and len(request.query_params.getlist(name)) > 1:
            raise InputError("invalid-request", f"The query parameter {name!r} is repeated. Give it once.")
