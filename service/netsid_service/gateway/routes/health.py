"""For orchestrators and monitoring."""

from typing import Literal

from anyio import to_thread
from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST

from netsid.spec import Report
from netsid_service.gateway.problems import declared
from netsid_service.gateway.routes.routing import KEY, file_content
from netsid_service.gateway.state import TheGateway
from netsid_worker.errors import UnavailableError

router = APIRouter(tags=["health"], responses=declared(403, 413, 503))


class Status(Report):
    """Anything else is a problem."""

    status: Literal["ok"] = "ok"


@router.get("/healthz")
async def get_health() -> Status:
    """The gateway is alive. It asks no other part."""
    return Status()


@router.get("/readyz")
async def get_readiness(gateway: TheGateway) -> Status:
    """The database, the blobs, the broker and a worker all answer. A 503 names those that do not."""
    faults = await to_thread.run_sync(gateway.store.readiness, limiter=gateway.probes)
    if faults["database"]:
        faults["worker"] = None  # workers are known through the database, so nothing can be said of them
    if down := [f"{part}: {fault}" for part, fault in faults.items() if fault]:
        raise UnavailableError("not-ready", " ".join(down))
    return Status()


@router.get(
    "/metrics",
    response_class=Response,
    dependencies=[KEY],
    responses={200: file_content("text/plain"), **declared(401)},
)
def get_metrics(gateway: TheGateway) -> Response:
    """In Prometheus's text format."""
    return Response(gateway.metrics.render(), media_type=CONTENT_TYPE_LATEST)
