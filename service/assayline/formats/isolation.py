"""Read untrusted files in a child process with limited memory and time.

A workbook of 2 kB can make its library abort, an instrument's file can make its library loop forever or crash, and
parsing a large table would hold the GIL and delay measurements.

Each direction carries one line of JSON followed by raw bytes: the files' contents on the way in, and each table's axis
and spectra as float64 on the way out. Nothing is unpickled.
"""

import faulthandler
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import IO, Any

import numpy as np

from assayline.formats import bounds
from assayline.formats.errors import FileError
from assayline.formats.options import NamedBytes, ReadOptions
from assayline.formats.reading import detect_format, read_files
from assayline.formats.table import Column, Table

MAX_IN_PROCESS_SIZE = bounds.MEGABYTE
"""Text and SPC uploads up to this many bytes are read without a child process.

They cannot expand much, and reading them takes less time than starting a process.
"""

_IN_PROCESS_FORMATS = ("text", "proximate", "spc", "foreign")
_ARRAYS = ("axis", "spectra")

if sys.platform == "win32":  # These flags stand in for a new session and for `os.nice`.
    _CREATION_FLAGS = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.BELOW_NORMAL_PRIORITY_CLASS
else:
    _CREATION_FLAGS = 0


def _table_metadata(table: Table) -> dict[str, Any]:
    """Return the table's fields for the JSON line, with the shape of the spectra in place of the arrays."""
    metadata = {each.name: getattr(table, each.name) for each in fields(table) if each.name not in _ARRAYS}
    return metadata | {"shape": table.spectra.shape}


def _load_tables(answer: IO[bytes]) -> list[Table]:
    """Rebuild the tables from the child's output, or raise the `FileError` that it reported."""
    head = json.loads(answer.readline())
    if "code" in head:
        raise FileError(head["code"], head["message"])
    tables = []
    for each in head["tables"]:
        rows, channels = each.pop("shape")
        numbers = np.frombuffer(answer.read(8 * (rows + 1) * channels)).reshape(rows + 1, channels)
        for name in ("columns", "file_columns"):
            each[name] = [Column(**column) for column in each[name]]
        each["id_column"] = each["id_column"] and Column(**each["id_column"])
        tables.append(Table(axis=numbers[0], spectra=numbers[1:], **each))
    return tables


def _run_reader(source: IO[bytes], sink: IO[bytes], environment: dict[str, str], seconds: int) -> None:
    """Run the child process, and raise an error if it times out or dies. Exit status 1 means a bug in a reader."""
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            stdin=source,
            stdout=sink,
            stderr=subprocess.PIPE,
            timeout=seconds,
            env=environment,
            start_new_session=True,  # Ctrl-C must not kill the child, so that open requests can finish.
            creationflags=_CREATION_FLAGS,
        )
    except subprocess.TimeoutExpired:
        message = f"Reading the file took more than {seconds} s, so it is probably corrupt. Export it again."
        raise FileError("damaged_file", message) from None
    if child.returncode == 1:
        raise RuntimeError(f"The file reader failed: {child.stderr.decode(errors='replace')[-2000:]}")
    if child.returncode:
        raise bounds.too_large("The file is corrupt, or spans more cells than fit in memory.")


def read_safely(files: Sequence[NamedBytes], options: ReadOptions) -> list[Table]:
    """Read untrusted files as `read_files` does, in a child process unless all are text or SPC and small in sum."""
    size = sum(len(file.content) for file in files)
    if size <= MAX_IN_PROCESS_SIZE and all(detect_format(file.content) in _IN_PROCESS_FORMATS for file in files):
        return read_files(files, options)
    head = json.dumps({"options": asdict(options), "files": [(name, len(content)) for name, content in files]})
    seconds = 20 + 3 * size // bounds.MEGABYTE
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ASSAYLINE_")}
    # Temporary files are faster than pipes, which `subprocess` feeds 4 kB at a time.
    with tempfile.TemporaryFile() as source, tempfile.TemporaryFile() as sink:
        source.writelines([head.encode(), b"\n", *(file.content for file in files)])
        source.seek(0)
        _run_reader(source, sink, environment | {"OPENBLAS_NUM_THREADS": "1"}, seconds)
        sink.seek(0)
        return _load_tables(sink)


def _limit_process(size: int) -> None:
    """Lower this process's priority, and limit its memory and CPU time according to the upload's `size` in bytes."""
    seconds = 60 + 3 * size // bounds.MEGABYTE  # The child ends by then even if the server is killed.
    if sys.platform == "win32":  # There are no resource limits, but this timer needs no help from the interpreter.
        faulthandler.dump_traceback_later(seconds, exit=True)
        return
    import resource

    os.nice(10)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(OSError, ValueError):  # Only Linux enforces the memory limit.
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        max_bytes = used + min(400 * bounds.MEGABYTE + 60 * size, 4096 * bounds.MEGABYTE)
        resource.setrlimit(resource.RLIMIT_AS, (max_bytes, max_bytes))
    resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))


def _child_main(source: IO[bytes], sink: IO[bytes]) -> None:
    """Read the request from `source` and write the tables or the error to `sink`. This is the child's main function."""
    head = json.loads(source.readline())
    files = [NamedBytes(name, source.read(size)) for name, size in head["files"]]
    _limit_process(sum(size for _, size in head["files"]))
    tables = []
    try:
        tables = read_files(files, ReadOptions(**head["options"]))
        answer: dict[str, Any] = {"tables": [_table_metadata(table) for table in tables]}
    except FileError as error:
        answer = {"code": error.code, "message": str(error)}
    except MemoryError:
        sys.exit(2)
    sink.write(json.dumps(answer, default=vars).encode() + b"\n")
    for table in tables:
        sink.write(table.axis.tobytes())
        sink.write(table.spectra.tobytes())
    sink.flush()


if __name__ == "__main__":
    output, sys.stdout = sys.stdout.buffer, sys.stderr  # A library that prints must not garble the answer.
    _child_main(sys.stdin.buffer, output)
