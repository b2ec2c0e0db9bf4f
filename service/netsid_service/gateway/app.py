"""The FastAPI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.metadata import version
from typing import Any

import anyio
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from netsid_service import front
from netsid_service.gateway import problems, uploads
from netsid_service.gateway.middleware import Middleware
from netsid_service.gateway.routes import datasets, health, jobs, models, monitors, plants
from netsid_service.gateway.state import Gateway
from netsid_worker.errors import UnavailableError
from netsid_worker.settings import Settings

_DESCRIPTION = """\
Identify a network of coupled subsystems from its logs.

1. Upload a log with `POST /v1/datasets`.
2. Say which channels belong where with `POST /v1/jobs`. The header `Prefer: wait=60` waits for the end.
3. Read the fit at `/v1/jobs/{id}/result`, and the matrices at `/v1/models/{id}/subsystems`.

The simulation examples of `POST /v1/jobs` need no upload.
"""


def create_app(settings: Settings) -> FastAPI:
    """The application for a store whose schema is in place. It connects to nothing until it starts."""
    gateway = Gateway(settings)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        uploads.clear_leftovers(settings.upload_dir)
        with suppress(UnavailableError):
            await gateway.access.keyed()  # so that health checks get in while the database is away
        async with anyio.create_task_group() as background:
            background.start_soon(gateway.subprocesses.warm_up)
            yield
            background.cancel_scope.cancel()
        gateway.store.close()

    app = FastAPIOffline(
        title="netsid",
        version=version("netsid"),
        description=_DESCRIPTION,
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        static_url="/docs/static",
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
        # The middleware answers all other errors; FastAPI would answer these two in its own way.
        exception_handlers=dict.fromkeys((HTTPException, RequestValidationError), _respond),
    )
    app.state.gateway = gateway
    app.add_middleware(Middleware, gateway=gateway)
    for module in (datasets, plants, jobs, models, monitors, health):
        app.include_router(module.router)
    app.include_router(front.router, include_in_schema=False)
    app.add_api_route("/docs", _docs_page, include_in_schema=False)
    _amend_document(app)
    return app


async def _docs_page() -> Response:
    """Its addresses are relative, so that it loads under any sub-path of a proxy."""
    return get_swagger_ui_html(
        openapi_url="openapi.json",
        title="netsid API",
        swagger_js_url="docs/static/swagger-ui-bundle.js",
        swagger_css_url="docs/static/swagger-ui.css",
        swagger_favicon_url="static/icon.svg",
        swagger_ui_parameters={"defaultModelsExpandDepth": 0, "tryItOutEnabled": True},
    )


async def _respond(request: Request, error: Exception) -> Response:
    response = problems.respond(request.scope, error)
    path = getattr(request.scope.get("route"), "path_format", None)
    if response.status_code == 405 and (methods := request.app.openapi()["paths"].get(path)):
        allowed = [*methods, "head"] if "get" in methods else methods
        response.headers["Allow"] = ", ".join(sorted(allowed)).upper()  # Starlette names only one of them
    return response


def _amend_document(app: FastAPI) -> None:
    generate = app.openapi

    def document() -> dict[str, Any]:
        schema = generate()
        # As a response model, it would be listed under application/json.
        schema["components"]["schemas"]["Problem"] = problems.Problem.model_json_schema()
        # FastAPI describes events with a keyword that OpenAPI 3.1, and so client generators, do not have.
        events = schema["paths"]["/v1/jobs/{id}/events"]["get"]["responses"]["200"]
        events["content"]["text/event-stream"].pop("itemSchema", None)
        return schema

    app.openapi = document  # type: ignore[method-assign]
