"""Size limits on request bodies. A body is rejected as soon as it exceeds its limit, before it is all in memory."""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from functools import cache
from typing import Any, ClassVar, TypeVar, get_args

from pydantic import SkipValidation, TypeAdapter
from starlette.datastructures import FormData
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartException
from starlette.requests import ClientDisconnect, Request
from starlette.types import Message

from assayline.core import size_limits
from assayline.core.errors import InvalidInputError, TooLargeError, overloaded
from assayline.core.form_sizes import BoundedMultipartParser, too_much_text
from assayline.core.json_outline import MalformedError, Outline, Part
from assayline.core.json_sizes import SizeCheck

T = TypeVar("T")

_readers = ThreadPoolExecutor(2, "body-reader")


async def read_aside(read: Callable[..., T], *arguments: object) -> T:
    """Run `read(*arguments)` in one of two threads, so that other requests are served while a large body is read."""
    return await asyncio.get_running_loop().run_in_executor(_readers, read, *arguments)


@cache
def _sizes_of(body_type: Any) -> tuple[SizeCheck, str | None]:
    """Return the size check of a body's type and, for a batch, the list whose items are validated separately."""
    lists = (
        name
        for name, field in getattr(body_type, "model_fields", {}).items()
        for item in get_args(field.annotation)
        if any(type(each) is SkipValidation for each in getattr(item, "__metadata__", ()))
    )
    return SizeCheck(TypeAdapter(body_type).json_schema()), next(lists, None)


def _read_item(outline: Outline, part: Part, sizes: SizeCheck, field: str) -> Any:
    """Return a parsed item of a batch, or its error if it is oversized."""
    try:
        if part.marks > 40 or part.size > 512:  # Anything less can cause only a few errors.
            sizes.check(outline, part, sizes.schema["properties"][field]["items"])
    except InvalidInputError as error:
        return InvalidInputError(error.code, str(error))
    return json.loads(outline[part].decode(errors="surrogatepass"))


def read_json(body: bytes, body_type: Any) -> Any:
    """Parse a large JSON body, or raise `InvalidInputError` if it holds more than `body_type` allows."""
    if (encoding := json.detect_encoding(body)) == "utf-8-sig":
        body = body[3:]
    elif encoding != "utf-8":
        body = body.decode(encoding).encode()
    outline, (sizes, field) = Outline(body), _sizes_of(body_type)
    try:
        if field is None:
            sizes.check(outline, outline.root)
            return json.loads(body)
        rest, parts = sizes.split_batch(outline, field)
        batch = json.loads(rest)
        if parts:
            batch[field] = [_read_item(outline, part, sizes, field) for part in parts]
    except MalformedError as error:
        raise error.rejection() from None
    return batch


class CheckedRequest(Request):
    """A request that rejects JSON or a form which would take far more memory or time to parse than a valid one."""

    async def json(self) -> Any:
        """Parse the body as the JSON that the request's route takes."""
        if len(body := await self.body()) <= size_limits.UNCHECKED_JSON:
            return json.loads(body)
        return await read_aside(read_json, body, self.scope["route"].body_field.field_info.annotation)

    async def _get_form(self, **limits: Any) -> FormData:
        if self._form is None and _media_type(self) == "multipart/form-data":
            try:
                async with aclosing(self.stream()) as stream:
                    self._form = await BoundedMultipartParser(self.headers, stream).parse()
            except MultiPartException as error:
                raise HTTPException(400, error.message) from None
        return await super()._get_form(**limits)


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()


class BoundedRequest:
    """A context manager that gives the same request with a limit on the size of its body.

    The limit applies to the announced Content-Length and to the bytes that actually arrive. It is `max_bytes` if that
    is given, or else the default for JSON bodies or for uploads.

    Until the context ends, a body that is `in_memory` also counts towards the memory budget of the whole process.
    Uploads do not, because they go to temporary files.
    """

    _total_reserved: ClassVar[int] = 0

    def __init__(self, request: Request, in_memory: bool = True, max_bytes: int | None = None) -> None:
        self._request = request
        self._in_memory = in_memory
        self._max_bytes = max_bytes or (size_limits.JSON_BODY if in_memory else size_limits.UPLOAD)
        self._received = self._reserved = 0
        self._is_text_form = not in_memory and _media_type(request) == "application/x-www-form-urlencoded"

    async def _receive(self) -> Message:
        message = await self._request.receive()
        self._received += len(message.get("body", b""))
        if self._received > self._reserved:
            self._reserve(self._received)
        return message

    def _reserve(self, size: int) -> None:
        """Raise this body's reservation to `size` bytes, or reject the request if that exceeds a limit."""
        if size > self._max_bytes:
            raise TooLargeError(
                "body_too_large",
                f"The body is larger than {self._max_bytes / size_limits.MEGABYTE:.3g} MB. Send less in one request.",
            )
        if self._is_text_form and size > size_limits.FORM_TEXT:
            raise too_much_text()
        if self._in_memory:
            if BoundedRequest._total_reserved - self._reserved + size > size_limits.BODIES_IN_MEMORY:
                raise overloaded()
            BoundedRequest._total_reserved += size - self._reserved
            self._reserved = size

    async def read(self) -> bytes:
        """Return the whole body, faster than the context's request would. Always call `release` afterwards."""
        self._reserve(int(self._request.headers.get("content-length", 0)))
        chunks = []
        while (message := await self._receive())["type"] == "http.request":
            chunks.append(message.get("body", b""))
            if not message.get("more_body"):
                return b"".join(chunks)
        raise ClientDisconnect

    def release(self) -> None:
        """Give the body's share of the memory budget back."""
        BoundedRequest._total_reserved -= self._reserved

    def __enter__(self) -> Request:
        self._reserve(int(self._request.headers.get("content-length", 0)))
        return CheckedRequest(self._request.scope, self._receive)

    def __exit__(self, *_: object) -> None:
        self.release()
