"""The one error that a reader raises."""


class FileError(ValueError):
    """A file that cannot be read with certainty. `code` is stable; the message names cause and remedy."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def quoted(text: str) -> str:
    """A cell or a name, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:40] + "…")
