"""A client for a netsid service. docs/clients.md shows its use."""

from netsid_client.client import Client
from netsid_client.errors import (
    AccessError,
    ConflictError,
    JobError,
    NotFoundError,
    RequestError,
    ServiceError,
    UnavailableError,
)
from netsid_client.values import (
    DatasetEntry,
    DatasetInfo,
    Identified,
    Job,
    ModelEntry,
    ModelInfo,
    MonitorEntry,
    MonitorInfo,
)

__all__ = [
    "AccessError",
    "Client",
    "ConflictError",
    "DatasetEntry",
    "DatasetInfo",
    "Identified",
    "Job",
    "JobError",
    "ModelEntry",
    "ModelInfo",
    "MonitorEntry",
    "MonitorInfo",
    "NotFoundError",
    "RequestError",
    "ServiceError",
    "UnavailableError",
]
