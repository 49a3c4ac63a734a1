"""This package is the Python client of the HTTP API. It loads neither the server nor any numerical library.

Start with `Client` in `api`, whose other methods are in `transport`, `setup_calls` and `routine_calls`.
`packing` builds bodies with binary spectra. The modules `setup_commands`, `line_commands` and `routine_commands` build
the command line on the client, with `arguments` and `display`. `program` is that command line where the service is not
installed. `gateway` posts the files that `listing` finds, `folder` waits for, and `spool` keeps on disk.
"""

from assayline.client.api import ApiError, Client
from assayline.client.packing import pack_batch, pack_measurement

__all__ = ["ApiError", "Client", "pack_batch", "pack_measurement"]
