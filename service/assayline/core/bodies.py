"""Request bodies are refused as soon as they pass their size, before they are held in memory."""

from starlette.requests import Request
from starlette.types import Message

from assayline.core import sizes
from assayline.core.errors import TooLargeError


def _too_large(most: int) -> TooLargeError:
    return TooLargeError(
        "body_too_large", f"The body is larger than {most // sizes.MEGABYTE} MB. Send less in one request."
    )


def bounded(request: Request, most: int) -> Request:
    """The same request, which raises once more than `most` bytes are announced or, if chunked, have come."""
    if int(request.headers.get("content-length", 0)) > most:
        raise _too_large(most)
    received = 0

    async def receive() -> Message:
        nonlocal received
        message = await request.receive()
        received += len(message.get("body", b""))
        if received > most:
            raise _too_large(most)
        return message

    return Request(request.scope, receive)
