"""What the requests of one gateway process share."""

from typing import Annotated

from anyio import CapacityLimiter
from fastapi import Depends, Request

from netsid_service.gateway.access import Access
from netsid_service.gateway.metrics import Metrics
from netsid_service.gateway.subprocesses import Subprocesses
from netsid_worker.settings import Settings
from netsid_worker.store import Store


class Gateway:
    def __init__(self, settings: Settings) -> None:
        self.store = Store(settings)
        self.access = Access(self.store)
        self.metrics = Metrics(self.store)
        self.subprocesses = Subprocesses(settings)
        # What may be slow has threads of its own, so that it cannot take all from what is quick.
        self.submissions = CapacityLimiter(8)
        self.probes = CapacityLimiter(4)
        self.stopping = False  # tells those who wait for a job to answer now


async def _gateway(request: Request) -> Gateway:
    gateway: Gateway = request.app.state.gateway
    return gateway


async def _store(request: Request) -> Store:
    return (await _gateway(request)).store


TheGateway = Annotated[Gateway, Depends(_gateway)]
TheStore = Annotated[Store, Depends(_store)]
