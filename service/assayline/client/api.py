"""`Client` offers the API's routes as methods. Their answers are the plain JSON that `/docs` describes."""

import logging
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import httpx

from assayline.client.packing import ValueType, pack_batch, pack_measurement
from assayline.client.routine_calls import RoutineCalls
from assayline.client.setup_calls import SetupCalls
from assayline.client.transport import POLL_SECONDS, ApiError, FileArgument, Json, to_json, trusted_authorities

__all__ = ["DEFAULT_URL", "PAGE_SIZE", "POLL_SECONDS", "ApiError", "Client", "FileArgument", "Json"]

DEFAULT_URL = "http://127.0.0.1:8000"
PAGE_SIZE = 1000
"""The client asks for this many measurements in each page of the feed."""

log = logging.getLogger(__name__)


def _with_request_id(measurement: Json) -> Json:
    """Return a measurement's fields without those that are None, and with a random request id if it has none."""
    fields = {name: value for name, value in measurement.items() if value is not None}
    return fields | {"request_id": fields.get("request_id") or str(uuid.uuid4())}


class Client(SetupCalls, RoutineCalls):
    """A client talks to one Assayline service with one key.

    Use it in a `with` block, which closes its connections. Answers are dictionaries, whose fields are described at the
    service's `/docs`. An optional field whose value is None is not sent, so that the service's default applies.

    Args:
        url: The service's address, with or without `/v1`. The default is ASSAYLINE_URL, or else http://127.0.0.1:8000.
        key: The API key. The default is ASSAYLINE_KEY.
        timeout: Seconds to wait for a connection, and for each read or write.
        reason: The reason, for the audit trail, of every change that has none of its own. A plant can require one.

    Raises:
        ApiError: There is no usable key (`missing_key`), or the URL is malformed (`invalid_url`).
    """

    def __init__(
        self, url: str | None = None, key: str | None = None, timeout: float = 120, reason: str | None = None
    ) -> None:
        url, key = url or os.environ.get("ASSAYLINE_URL") or DEFAULT_URL, key or os.environ.get("ASSAYLINE_KEY")
        if not key or not (key.isascii() and key.isprintable()):
            raise ApiError(None, "missing_key", "No usable key was given. Set ASSAYLINE_KEY, or pass one.")
        try:
            host = httpx.URL(url).host if url.startswith(("http://", "https://")) else None
        except httpx.InvalidURL:
            host = None
        if not host:
            raise ApiError(None, "invalid_url", f"The service's URL is not valid. Write it like {DEFAULT_URL}.")
        headers = {b"Authorization": f"Bearer {key.strip()}".encode()}
        if words := (reason or "").replace("\0", " ").split():  # A header is one line.
            headers[b"X-Reason"] = " ".join(words).encode(errors="replace")
        is_local = host in ("127.0.0.1", "localhost", "::1")  # A proxy cannot reach these hosts, so bypass it.
        base_url = f"{url.rstrip('/').removesuffix('/v1')}/v1/"
        super().__init__(
            httpx.Client(
                base_url=base_url,
                verify=trusted_authorities(),
                headers=headers,
                timeout=timeout,
                trust_env=not is_local,
            )
        )

    def measure(
        self,
        sensor: str,
        product: str | None = None,
        spectra: Any = None,
        *,
        attempts: int = 4,
        packed: ValueType | None = None,
        **fields: Any,
    ) -> Json:
        """Post the replicate spectra of one sample, and return its results and decisions.

        Transient failures are retried with growing pauses. A retry cannot store the sample twice, because a random
        `request_id` is added if none is given.

        Args:
            sensor: The sensor's name.
            product: The product's name. The default is the product of the sensor's state at `measured_at`.
            spectra: Lists or an array with shape (replicates, channels), on the sensor's axis and in its signal. For an
                instrument that makes its own predictions, leave this out and give `predicted`.
            attempts: The maximum number of attempts, including the first.
            packed: `float32` or `float64` sends the spectra as binary values of that type, which is faster than JSON.
                `float32` rounds each value to about seven digits, and halves the space that the service needs.
            **fields: Other fields of `POST /v1/measurements`, such as `lot`, `sample`, `request_id` or `measured_at` (a
                datetime with a time zone).

        Returns:
            The stored measurement, with its `verdict` and an entry in `results` for each analyte.

        Raises:
            ApiError: The measurement was rejected, or the last attempt failed.
            TypeError: A value cannot be converted to JSON, or the spectra stand in the place of the product.
            ValueError: The spectra cannot be packed, because they differ in length or a value is too large.
        """
        if spectra is None and not isinstance(product, str | None):
            raise TypeError("The second argument is the product. Without one, write measure(sensor, spectra=...).")
        body = _with_request_id({"sensor": sensor, "product": product, "spectra": spectra, **fields})
        content = to_json(body) if packed is None else pack_measurement(body, packed)
        return self._post_with_retries("measurements", content, packed is not None, attempts)

    def measure_batch(
        self, measurements: Iterable[Json], *, attempts: int = 4, packed: ValueType | None = None
    ) -> list[Json]:
        """Post up to 1,000 measurements in one request. Retries and request ids are as in `measure`.

        Args:
            measurements: For each sample, the fields of `POST /v1/measurements`, such as `sensor` and `spectra`.
            attempts: The maximum number of attempts, including the first.
            packed: `float32` or `float64` sends the spectra as binary values of that type.

        Returns:
            An entry for each measurement, in order, with an HTTP `status`, and either a `measurement` or an `error`. A
                single rejected sample raises nothing, so check the entries.

        Raises:
            ApiError: The batch was rejected as a whole, or the last attempt failed.
            TypeError: A value cannot be converted to JSON.
            ValueError: Some spectra cannot be packed, because they differ in length or a value is too large.
        """
        bodies = [_with_request_id(each) for each in measurements]
        content = to_json({"measurements": bodies}) if packed is None else pack_batch(bodies, packed)
        items: list[Json] = self._post_with_retries("measurements/batch", content, packed is not None, attempts)[
            "items"
        ]
        return items

    def _post_with_retries(self, path: str, content: bytes, is_packed: bool, attempts: int) -> Json:
        headers = {"Content-Type": "application/octet-stream" if is_packed else "application/json"}
        for attempt in range(1, attempts):
            try:
                return self.request("POST", path, content=content, headers=headers)
            except ApiError as error:
                if not error.is_transient:
                    raise
            time.sleep(min(0.25 * 2**attempt, 10))
        return self.request("POST", path, content=content, headers=headers)

    def measure_files(self, *files: FileArgument, sensor: str, product: str | None = None, **options: Any) -> Json:
        """Post an instrument's export files as one measurement for each sample.

        Sending the same files again stores nothing twice. This method does not retry.

        Args:
            *files: The files, each as a path or as a pair of name and content.
            sensor: The sensor's name.
            product: The product's name. The default is the product of the sensor's state at `measured_at`.
            **options: Other fields of `POST /v1/measurements/file`, such as `lot`, `replicate_rule` or `measured_at`.
                Without `measured_at`, the samples count as measured now.

        Returns:
            The answer, with `warnings` and an entry in `items` for each sample. An entry has an HTTP `status`, and
                either a `measurement` or an `error`. A single rejected sample raises nothing, so check the entries.

        Raises:
            ApiError: The upload was rejected as a whole, or the request failed.
        """
        return self._upload("measurements/file", files, {"sensor": sensor, "product": product, **options})

    def decision_pages(
        self,
        after: str | None = None,
        follow: bool = False,
        warn: Callable[[str], object] = log.warning,
        **filters: Any,
    ) -> Iterator[Json]:
        """Iterate over pages of the decision feed, which lists measurements in the order in which they were stored.

        To resume after a restart, save each page's `next` once you have handled the page, and pass it as `after`.

        Args:
            after: The `next` of the last page that was handled. The default starts at the beginning.
            follow: Whether to keep waiting for new measurements for ever, even while the service is unavailable.
            warn: A function that is called with each warning of the feed, and with each transient error while
                following. A warning that persists is reported once. By default, warnings are logged.
            **filters: Query parameters of `GET /v1/decisions`, such as `product`, `sensor`, `verdict` or `since`.

        Yields:
            Each page that is not empty, with its measurements in `items` and its cursor in `next`.

        Raises:
            ApiError: A request failed. With `follow`, transient failures are retried instead.
        """
        warned: set[str] = set()
        while True:
            try:
                page = self._get("decisions", {"limit": PAGE_SIZE, **filters, "after": after})
            except ApiError as error:
                if not (follow and error.is_transient):
                    raise
                page = {"items": [], "next": after, "warnings": [str(error)]}
            for warning in set(page["warnings"]) - warned:
                warn(warning)
            warned, after = set(page["warnings"]), page["next"]
            if page["items"]:
                yield page
            elif follow:
                time.sleep(POLL_SECONDS)
            else:
                return
