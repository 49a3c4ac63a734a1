"""The one error that a reader raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class FileError(ValueError):
    """A file that cannot be read with certainty. `code` is stable; the message names cause and remedy."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def quoted(text: str) -> str:
    """A cell or a name, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def damaged(what: str) -> FileError:
    return FileError("damaged_file", f"The file is cut short or corrupt: {what}. Export or copy it again.")


@contextmanager
def within(source: str) -> Iterator[None]:
    """Names the file or the sheet in any error."""
    try:
        yield
    except FileError as error:
        raise FileError(error.code, f"In {source}: {error}" if source else str(error)) from None
