"""Plants as people write them. They are not stored: a job carries its own."""

from typing import Annotated

from fastapi import Query, Request, Response

from netsid.plant.description import Plant
from netsid.reading import ReadOptions
from netsid_service.gateway import uploads
from netsid_service.gateway.problems import declared
from netsid_service.gateway.routes import examples
from netsid_service.gateway.routes.routing import resource_router
from netsid_service.gateway.state import TheGateway

router = resource_router("plants")


@router.post(
    "/parsed",
    response_model=Plant,
    responses=declared(400, 408, 507),
    openapi_extra={"requestBody": examples.PLANT_FILE},
)
async def parse_plant(
    request: Request,
    gateway: TheGateway,
    encoding: Annotated[str | None, Query(description="Of text that is not Unicode, as `cp1251`.")] = None,
    sheet: Annotated[str | None, Query(description="The sheet of a workbook.")] = None,
) -> Response:
    """Check a plant in JSON, YAML, CSV or xlsx, and give it as the JSON that a job takes."""
    options = ReadOptions.parse({"encoding": encoding, "sheet": sheet})
    async with uploads.received(request, gateway.store.settings.upload_dir) as upload:
        return Response(
            await gateway.subprocesses.parse_plant(upload, options), media_type="application/json"
        )
