"""The operator's settings, from ASSAYLINE_* environment variables."""

import os
import sys
from pathlib import Path
from typing import Literal

import platformdirs
from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict


def default_data_dir() -> Path:
    if sys.platform == "linux" and os.geteuid() == 0:
        return Path("/var/lib/assayline")
    return platformdirs.user_data_path("assayline", appauthor=False)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="ASSAYLINE_", env_ignore_empty=True, hide_input_in_errors=True)

    database_url: SecretStr | None = None
    admin_key: SecretStr | None = None
    data_dir: Path = Field(default_factory=default_data_dir)
    fit_threads: int = Field(1, ge=1, le=64)
    spectra_retention_days: float | None = Field(None, gt=0, le=36_500)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("database_url")
    @classmethod
    def _names_postgresql(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        scheme, separator, rest = url.get_secret_value().partition("://")
        if not separator or scheme.partition("+")[0] not in ("postgres", "postgresql"):
            raise ValueError("write it as postgresql://USER:PASSWORD@HOST:PORT/DATABASE")
        return SecretStr(f"postgresql://{rest}")

    @field_validator("admin_key")
    @classmethod
    def _fits_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        if key is not None and not all("!" <= character <= "~" for character in key.get_secret_value()):
            raise ValueError("use printable ASCII without spaces, so that it can be sent in a header")
        return key
