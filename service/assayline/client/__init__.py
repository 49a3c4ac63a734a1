"""A client of the HTTP API. It loads neither the server nor any numerical library."""

from assayline.client.api import ApiError, Client

__all__ = ["ApiError", "Client"]
