"""This module sends the client's requests, and turns every failure into an `ApiError`."""

import json
import os
import ssl
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, Self

import httpx

POLL_SECONDS = 0.3
"""The client pauses this long between polls of a running fit or of an idle feed."""

Json = dict[str, Any]
FileArgument = str | os.PathLike[str] | tuple[str, bytes]
"""A file is given as a path, or as a pair of its name and its content."""


class ApiError(Exception):
    """The service rejected a request, failed, or could not be reached.

    Args:
        status: The HTTP status, or None if there was no answer. It is kept as the attribute `status`.
        code: A stable name for the cause, kept as the attribute `code`. It is the `code` of the service's problem
            document, or one of the client's own, such as `no_answer` or `unexpected_answer`.
        detail: The cause and the remedy in words. `str(error)` returns it.
    """

    def __init__(self, status: int | None, code: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.code = status, code

    @property
    def is_transient(self) -> bool:
        """Return whether the same request may succeed later: there was no answer, or a 429, 502, 503 or 504."""
        return self.code == "no_answer" or self.status in (429, 502, 503, 504)

    @property
    def is_passing(self) -> bool:
        """Return `is_transient`, of which this is an alias."""
        return self.is_transient


def _api_error(response: httpx.Response) -> ApiError:
    """Return the `ApiError` for a failed response, whether or not its body is a problem document."""
    try:
        problem = response.json()
        return ApiError(response.status_code, problem["code"], problem["detail"])
    except (ValueError, KeyError, TypeError):
        detail = f"{response.url} answered {response.status_code}, but not in Assayline's format. Check the URL."
        return ApiError(response.status_code, "unexpected_answer", detail)


def _without_none(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


def _to_jsonable(value: Any) -> Any:
    """Convert a time to ISO 8601 text and an array to lists. Any other value is returned unchanged."""
    return value.isoformat() if isinstance(value, datetime) else value.tolist() if hasattr(value, "tolist") else value


def _json_default(value: Any) -> Any:
    """Convert a value that `json.dumps` cannot serialise, or raise `TypeError`."""
    if (converted := _to_jsonable(value)) is value:
        raise TypeError(f"A {type(value).__name__} cannot be sent. Give numbers, text, lists or an array.")
    return converted


def to_json(body: Json) -> bytes:
    """Encode a request's body, which may hold times and arrays."""
    return json.dumps(body, default=_json_default).encode()


def _form_values(fields: Json) -> Json:
    """Prepare fields for a form or a query string: drop those that are None, and convert times and arrays."""
    return {name: _to_jsonable(value) for name, value in _without_none(fields).items()}


def _file_part(file: FileArgument) -> tuple[str, bytes]:
    """Return a file's name and content, for a multipart upload."""
    return file if isinstance(file, tuple) else (Path(file).name, Path(file).read_bytes())


def trusted_authorities() -> ssl.SSLContext:
    """Return a TLS context that trusts the public authorities and the system's, such as a plant's own.

    SSL_CERT_FILE or SSL_CERT_DIR replaces both.
    """
    context = httpx.create_ssl_context()
    if not (os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR")):
        context.load_default_certs()
    return context


class Transport:
    """This base of `Client` holds the connection, and has the methods that serve any route."""

    def __init__(self, http: httpx.Client) -> None:
        self._http = http

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def request(self, method: str, path: str, **arguments: Any) -> Json:
        """Send a request to any route that answers with JSON.

        Args:
            method: The HTTP method, such as "GET".
            path: The route's path below `/v1/`, such as "sensors".
            **arguments: Arguments of `httpx.Client.request`, such as `params`, `json` or `files`.

        Returns:
            The decoded answer.

        Raises:
            ApiError: The service did not answer, or its answer was an error or was not JSON.
        """
        try:
            response = self._http.request(method, path, **arguments)
            if not response.is_success:
                raise _api_error(response)
            answer: Json = response.json()
        except httpx.RequestError as error:
            detail = (
                f"{self._http.base_url} did not answer ({str(error) or type(error).__name__}). Is the service running?"
            )
            raise ApiError(None, "no_answer", detail) from None
        except ValueError:
            raise _api_error(response) from None
        return answer

    def _upload(self, path: str, files: Sequence[FileArgument], fields: Json) -> Json:
        """Post files and form fields. A field whose name ends in `_file` is uploaded as a file too."""
        data = _form_values(fields)
        parts = [("file", _file_part(file)) for file in files]
        parts += [(name, _file_part(data.pop(name))) for name in list(data) if name.endswith("_file")]
        return self.request("POST", path, files=parts, data=data)

    def _post(self, path: str, body: Json) -> Json:
        return self._post_with_nulls(path, _without_none(body))

    def _post_with_nulls(self, path: str, body: Json) -> Json:
        return self.request("POST", path, content=to_json(body), headers={"Content-Type": "application/json"})

    def _get(self, path: str, query: Json) -> Json:
        return self.request("GET", path, params=_form_values(query))

    def items(self, path: str, **query: Any) -> Iterator[Json]:
        """Iterate over all items of a paged list, fetching each page when it is needed.

        Args:
            path: The list's path below `/v1/`, such as "calibrations".
            **query: The route's query parameters, such as `product`.

        Yields:
            Each item, in the route's order.

        Raises:
            ApiError: The request for a page failed.
        """
        while True:
            page = self._get(path, query)
            yield from page["items"]
            if not page["next"] or not page["items"]:
                return
            query["after"] = page["next"]
