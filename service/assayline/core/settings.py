"""The operator's settings, which are read from ASSAYLINE_* environment variables."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal

import platformdirs
from pydantic import AnyUrl, Field, FilePath, SecretStr, UrlConstraints, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from assayline.core.allow_list import AllowedUrl, parse_allow_list

MIN_POSTGRES_VERSION = 15
"""The earliest major version of PostgreSQL that the service runs on."""


def default_data_dir() -> Path:
    """Return the default data folder: /var/lib/assayline for root on Linux, or else the user's own data folder."""
    if sys.platform == "linux" and os.geteuid() == 0:
        return Path("/var/lib/assayline")
    return platformdirs.user_data_path("assayline", appauthor=False)


class Settings(BaseSettings):
    """The service's settings. Each field is set by ASSAYLINE_ plus its name; docs/running.md describes them all."""

    model_config = SettingsConfigDict(env_prefix="ASSAYLINE_", env_ignore_empty=True, hide_input_in_errors=True)

    database_url: SecretStr | None = None
    admin_key: SecretStr | None = None
    data_dir: Path = Field(default_factory=default_data_dir)
    fit_threads: int = Field(1, ge=1, le=64)
    spectra_retention_days: float | None = Field(None, gt=0, le=36_500)
    archive_after_days: float | None = Field(None, ge=1, le=36_500)
    archive_dir: Path | None = None
    postgres_bin: Path | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    silent_seconds: float = Field(300, gt=0, le=1e9)
    webhook_targets: str = ""
    mqtt_url: Annotated[AnyUrl, UrlConstraints(allowed_schemes=["mqtt", "mqtts"], host_required=True)] | None = None
    mqtt_username: str | None = None
    mqtt_password: SecretStr | None = None
    mqtt_ca_file: FilePath | None = None
    mqtt_certificate_file: FilePath | None = None
    mqtt_key: SecretStr | None = None
    mqtt_prefix: str = Field("assayline", pattern=r"^[\w.-]+(/[\w.-]+)*$")
    mqtt_client_id: str = "assayline"
    opcua_url: Annotated[AnyUrl, UrlConstraints(allowed_schemes=["opc.tcp"], host_required=True)] | None = None
    opcua_dir: Path | None = None

    @property
    def delivers(self) -> bool:
        """Whether any delivery channel (webhooks, MQTT or OPC UA) is configured."""
        return bool(self.webhook_targets or self.mqtt_url or self.opcua_url)

    def allows(self, url: str) -> bool:
        """Return whether a webhook may call this URL, which must be covered by one of `webhook_targets`."""
        return any(target.covers(AllowedUrl.parse(url)) for target in parse_allow_list(self.webhook_targets))

    @field_validator("webhook_targets")
    @classmethod
    def _check_webhook_targets(cls, targets: str) -> str:
        if any(target.query for target in parse_allow_list(targets)):
            raise ValueError("leave the query out: a target covers its path and all paths below it, with any query")
        return targets.strip()

    @field_validator("mqtt_url", "opcua_url")
    @classmethod
    def _check_protocol_url(cls, url: AnyUrl | None) -> AnyUrl | None:
        """Reject an MQTT or OPC UA URL that holds credentials, or whose optional library is not installed."""
        if url is None:
            return None
        extra, library = ("opcua", "asyncua") if url.scheme == "opc.tcp" else ("mqtt", "paho")
        if url.username or url.password:
            raise ValueError("leave the user and the password out. For MQTT they have settings of their own")
        if find_spec(library) is None:
            raise ValueError(f"this needs an extra. Install assayline[{extra}]")
        return url

    @field_validator("archive_after_days")
    @classmethod
    def _check_archive_extra(cls, days: float | None) -> float | None:
        if days is not None and find_spec("pyarrow") is None:
            raise ValueError("this needs an extra. Install assayline[archive]")
        return days

    @field_validator("database_url")
    @classmethod
    def _normalise_database_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        scheme, separator, rest = url.get_secret_value().partition("://")
        if not separator or scheme.partition("+")[0] not in ("postgres", "postgresql"):
            raise ValueError("write it as postgresql://USER:PASSWORD@HOST:PORT/DATABASE")
        return SecretStr(f"postgresql://{rest}")

    @field_validator("admin_key")
    @classmethod
    def _check_admin_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key is not None and not all("!" <= character <= "~" for character in key.get_secret_value()):
            raise ValueError("use printable ASCII without spaces, so that it can be sent in a header")
        return key
