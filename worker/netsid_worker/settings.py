"""What an operator may set, from NETSID_* variables. docs/operations.md explains each."""

import base64
import binascii
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ByteSize, Field, SecretStr, field_validator, model_validator
from pydantic_core import PydanticUseDefault
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from netsid.machine import cores
from netsid.reading.options import ReadLimits

GIB = 2**30
_READ = ReadLimits()


def _split(value: Any) -> Any:
    return (
        [part.strip().lower() for part in value.split(",") if part.strip()]
        if isinstance(value, str)
        else value
    )


def _unless_link(value: Any) -> Any:
    """For a service named netsid, Kubernetes sets NETSID_PORT to its address, as do Docker's links."""
    if isinstance(value, str) and value.startswith(("tcp://", "udp://", "sctp://")):
        raise PydanticUseDefault
    return value


Hosts = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)]
Size = Annotated[ByteSize, Field(gt=0)]


class Settings(BaseSettings):
    """One set for the gateway and all workers. Sizes are bytes, or text such as `2GiB`."""

    model_config = SettingsConfigDict(
        env_prefix="NETSID_", env_ignore_empty=True, frozen=True, hide_input_in_errors=True
    )

    data_dir: Path = Path("netsid-data")
    database_url: SecretStr | None = None
    broker_url: SecretStr | None = None
    blob_url: str | None = Field(default=None, pattern=r"^s3://[^/]+")
    s3_endpoint: str | None = Field(default=None, pattern=r"^https?://[^/\s]+\S*$")
    s3_region: str = "us-east-1"
    s3_access_key_id: str | None = None
    s3_secret_access_key: SecretStr | None = None

    host: str = "127.0.0.1"
    port: Annotated[int, BeforeValidator(_unless_link)] = Field(default=8000, ge=0, le=65535)
    allowed_hosts: Hosts = ()

    max_upload_bytes: Size = ByteSize(_READ.max_bytes)
    max_json_bytes: Size = ByteSize(GIB // 16)
    max_unpacked_bytes: Size = ByteSize(_READ.max_unpacked_bytes)
    max_compression: float = Field(default=_READ.max_compression, ge=1)
    max_channels: int = Field(default=_READ.max_channels, ge=1)
    max_cells: int = Field(default=_READ.max_cells, ge=1)
    max_grid_growth: float = Field(default=_READ.max_grid_growth, ge=1)
    max_queued_jobs: int = Field(default=1000, ge=1)
    max_job_memory: Size = ByteSize(4 * GIB)
    max_job_cells: int = Field(default=20_000_000_000, ge=1)
    max_job_steps: int = Field(default=100_000, ge=1)

    workers: int = Field(default_factory=cores, ge=1, le=1024)
    lease_seconds: float = Field(default=15, ge=1)
    max_step_seconds: float = Field(default=3600, gt=0)

    retention_days: float | None = Field(default=None, gt=0)
    sweep_seconds: float = Field(default=3600, ge=1)

    webhook_hosts: Hosts = ()
    webhook_secret: SecretStr | None = None

    log_format: Literal["auto", "json", "text"] = "auto"
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, value: Path) -> Path:
        return value.expanduser().resolve()

    @model_validator(mode="after")
    def _check(self) -> Self:
        # Without keys, an S3 client would go looking for a cloud's metadata service.
        if self.blob_url and not (self.s3_access_key_id and self.s3_secret_access_key):
            raise ValueError("NETSID_BLOB_URL needs NETSID_S3_ACCESS_KEY_ID and NETSID_S3_SECRET_ACCESS_KEY")
        if self.webhook_hosts and len(self.webhook_key) < 24:
            raise ValueError(
                "NETSID_WEBHOOK_HOSTS needs NETSID_WEBHOOK_SECRET: 'whsec_' and at least 24 random bytes "
                "in base64, as from `echo whsec_$(openssl rand -base64 32)`"
            )
        return self

    @property
    def webhook_key(self) -> bytes:
        secret = self.webhook_secret.get_secret_value() if self.webhook_secret else ""
        try:
            return base64.b64decode(secret.removeprefix("whsec_"), validate=True)
        except (binascii.Error, ValueError):
            return b""

    @property
    def read_limits(self) -> ReadLimits:
        return ReadLimits(
            max_bytes=self.max_upload_bytes,
            max_unpacked_bytes=self.max_unpacked_bytes,
            max_compression=self.max_compression,
            max_channels=self.max_channels,
            max_cells=self.max_cells,
            max_grid_growth=self.max_grid_growth,
        )

    @property
    def upload_dir(self) -> Path:
        """Where the gateway keeps uploads in flight."""
        return self.data_dir / "uploads"

    def environment(self) -> dict[str, str]:
        """The variables that give another process these settings."""
        variables = {}
        for name, value in self:
            if isinstance(value, SecretStr):
                value = value.get_secret_value()
            elif isinstance(value, tuple):
                value = ",".join(value)
            variables[f"NETSID_{name.upper()}"] = "" if value is None else str(value)
        return variables
