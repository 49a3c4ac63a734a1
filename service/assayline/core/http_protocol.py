"""uvicorn's HTTP protocol, changed so that an answer's head and its body leave in one packet.

uvicorn writes them separately. For a small answer, the second system call costs as much as scoring a sample.
"""

import asyncio
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class _JoiningTransport:
    """A transport that holds an answer's head until the next write, but no longer than one turn of the event loop."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""
        self._call_soon = asyncio.get_running_loop().call_soon
        self.is_closing = transport.is_closing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def _flush(self) -> None:
        head, self._head = self._head, b""
        if head and not self.is_closing():
            self._transport.write(head)

    def write(self, data: bytes) -> None:
        """Send the data, after any head that is held."""
        if self._head:
            head, self._head = self._head, b""
            self._transport.writelines((head, data))
        elif data[:9] == b"HTTP/1.1 ":
            self._head = data
            self._call_soon(self._flush)
        else:
            self._transport.write(data)

    def close(self) -> None:
        """Send any head that is held, and close the connection."""
        self._flush()
        self._transport.close()


class JoiningProtocol(HttpToolsProtocol):
    """The protocol class to give uvicorn as `http`."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]  # As in uvicorn.
        """Take a new connection."""
        super().connection_made(cast(asyncio.Transport, _JoiningTransport(transport)))
