"""The API's routes as methods. Answers are the plain JSON that `/docs` describes."""

import os
from pathlib import Path
from typing import Any, Self

import httpx

DEFAULT_URL = "http://127.0.0.1:8000"

Json = dict[str, Any]
FilePath = str | os.PathLike[str]


class ApiError(Exception):
    """`code` is that of the problem document. `status` is None if the service gave no answer."""

    def __init__(self, status: int | None, code: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.code = status, code


def _error(response: httpx.Response) -> ApiError:
    try:
        problem = response.json()
        return ApiError(response.status_code, problem["code"], problem["detail"])
    except (ValueError, KeyError, TypeError):
        detail = f"{response.url} answered {response.status_code}, and not as Assayline does. Check the URL."
        return ApiError(response.status_code, "unexpected_answer", detail)


def _given(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


class Client:
    """`url` and `key` default to ASSAYLINE_URL and ASSAYLINE_KEY."""

    def __init__(self, url: str | None = None, key: str | None = None, timeout: float = 120) -> None:
        url, key = url or os.environ.get("ASSAYLINE_URL") or DEFAULT_URL, key or os.environ.get("ASSAYLINE_KEY")
        if not key or not (key.isascii() and key.isprintable()):
            raise ApiError(None, "missing_key", "No usable key was given. Set ASSAYLINE_KEY, or pass one.")
        if not url.startswith(("http://", "https://")):
            raise ApiError(None, "invalid_url", f"Write the URL like {DEFAULT_URL}.")
        headers = {"Authorization": f"Bearer {key.strip()}"}
        is_local = httpx.URL(url).host in ("127.0.0.1", "localhost", "::1")  # A proxy cannot reach those.
        self._http = httpx.Client(
            base_url=f"{url.rstrip('/')}/v1/", headers=headers, timeout=timeout, trust_env=not is_local
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def request(self, method: str, path: str, **arguments: Any) -> Json:
        """Any route, by its path below /v1/, with the arguments of `httpx`."""
        try:
            response = self._http.request(method, path, **arguments)
            if not response.is_success:
                raise _error(response)
            answer: Json = response.json()
        except httpx.TransportError as error:
            detail = f"{self._http.base_url} did not answer ({error or type(error).__name__}). Is the service running?"
            raise ApiError(None, "no_answer", detail) from None
        except ValueError:
            raise _error(response) from None
        return answer

    def _upload(self, path: str, files: dict[str, tuple[FilePath, ...]], fields: Json) -> Json:
        parts = [(name, (Path(each).name, Path(each).read_bytes())) for name in files for each in files[name]]
        return self.request("POST", path, files=parts, data=_given(fields))

    def preview(self, *files: FilePath, **options: Any) -> Json:
        return self._upload("files/preview", {"file": files}, options)

    def measure_files(self, *files: FilePath, sensor: str, product: str, **options: Any) -> Json:
        return self._upload("measurements/file", {"file": files}, {"sensor": sensor, "product": product, **options})
