"""Bodies within the byte limit that hold far more than any valid request, for tests and benchmarks."""

from collections.abc import Callable
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

SINGLE, BATCH, LAB = "/v1/measurements", "/v1/measurements/batch", "/v1/lab-results/batch"
JSON, MULTIPART = "application/json", "multipart/form-data; boundary=x"
TEXT_FORM = "application/x-www-form-urlencoded"
LARGEST_LAYOUT = b'{"type":"float64","replicates":200,"channels":20000}'


def megabytes(pid, name):
    """Return a figure of Linux's for a process: `VmRSS` is its memory now, and `VmHWM` is its peak."""
    return int(Path(f"/proc/{pid}/status").read_text().split(f"{name}:")[1].split()[0]) / 1024


@contextmanager
def peak_growth(pid):
    """Give an object whose `megabytes` say, after the block, how far the process's memory rose inside it."""
    Path(f"/proc/{pid}/clear_refs").write_text("5")  # This resets the peak.
    growth, before = SimpleNamespace(), megabytes(pid, "VmRSS")
    yield growth
    growth.megabytes = megabytes(pid, "VmHWM") - before


def repeated(item, size):
    """Return a JSON list of about `size` bytes."""
    return b"[" + (item + b",") * (size // (len(item) + 1)) + item + b"]"


def keys(size):
    return b"{" + b",".join([b'"%06x":0' % number for number in range(size // 11)]) + b"}"


def wide_text(size):
    """One character beyond the basic plane makes Python store all the others in four bytes each."""
    return '"🧈'.encode() + b"x" * size + b'"'


def field(name, content, filename=b""):
    named = b'; filename="%s"' % filename if filename else b""
    return b'--x\r\nContent-Disposition: form-data; name="%s"%s\r\n\r\n%s\r\n' % (name, named, content)


def model_form(document):
    return field(b"product", b"p") + field(b"analyte", b"fat") + field(b"model", document, b"m.json") + b"--x--\r\n"


def spectra_of_zeros(size):
    return b"[" + b",".join([repeated(b"0", 39_998)] * min(size // 40_000, 200)) + b"]"


class Case(NamedTuple):
    path: str
    make: Callable[[int], bytes]
    """A function that makes the body, of about the given number of bytes."""
    words: str
    status: int = 422
    media_type: str = JSON


def _measurement(name, make, words):
    return Case(SINGLE, lambda size: b'{"sensor":"s","%s":%s}' % (name, make(size)), words)


def _model(make, words):
    return Case("/v1/calibrations/import", lambda size: model_form(make(size)), words, 422, MULTIPART)


CASES = {
    "batch of empty objects": Case(BATCH, lambda n: b'{"measurements":%s}' % repeated(b"{}", n), "at most 1000"),
    "batch with many keys": Case(BATCH, keys, "fields"),
    "batch of items with many keys": Case(
        BATCH, lambda n: b'{"measurements":%s}' % repeated(keys(31_000), n), "fields", 200
    ),
    "batch of items with many objects": Case(
        BATCH,
        lambda n: b'{"measurements":%s}' % repeated(b'{"metadata":{"a":%s}}' % repeated(b"{}", 31_000), n),
        "16 kB",
        200,
    ),
    "batch of items with many replicates": Case(
        BATCH,
        lambda n: b'{"measurements":%s}' % repeated(b'{"spectra":%s}' % repeated(b"0", 31_000), n),
        "spectra[0]",
        200,
    ),
    "channels": _measurement(b"spectra", lambda n: b"[%s]" % repeated(b"0", n), "at most 20000"),
    "replicates": _measurement(b"spectra", lambda n: repeated(b"[0]", n), "at most 200"),
    "lists as channels": _measurement(b"spectra", lambda n: repeated(repeated(b"[[[[0]]]]", 190_000), n), "one number"),
    "last channel is null": _measurement(
        b"spectra", lambda n: spectra_of_zeros(n)[:-3] + b"null]]", "[19999]: Input should be a valid number"
    ),
    "no sensor": Case(SINGLE, lambda n: b'{"spectra":%s}' % spectra_of_zeros(n), "sensor: This is required"),
    "analytes": _measurement(b"predicted", keys, "more than 100 fields"),
    "strings in metadata": _measurement(b"metadata", lambda n: b'{"a":%s}' % repeated(b'"\\""', n), "16 kB"),
    "unknown field": _measurement(b"spectrum", lambda n: repeated(b"0", n), "spectrum: This field is unknown"),
    "repeated field": Case(
        SINGLE, lambda n: b"{%s}" % b",".join([b'"spectra":%s' % spectra_of_zeros(n // 4)] * 4), "once"
    ),
    "long lot": _measurement(b"lot", wide_text, "200 characters"),
    "long key": _measurement(b"predicted", lambda n: b"{%s:[1]}" % wide_text(n), "name is far too long"),
    "nesting": _measurement(b"metadata", lambda n: b"[" * n, "nested too deeply"),
    "strings without commas": _measurement(b"spectra", lambda n: b"[%s]" % (b'""' * (n // 2)), "not valid JSON"),
    "packed values beyond their layout": Case(
        SINGLE, lambda n: b'{"sensor":"s","packed":%s}\0%s' % (LARGEST_LAYOUT, bytes(n + 1)), "bytes of values"
    ),
    "packed layouts without values": Case(
        BATCH,
        lambda _: b'{"measurements":%s}' % repeated(b'{"sensor":"s","packed":%s}' % LARGEST_LAYOUT, 70_000),
        "zero byte",
    ),
    "lab results": Case(LAB, lambda n: b'{"lab_results":%s}' % repeated(b"{}", n), "at most 2000"),
    "lab results with many keys": Case(LAB, lambda n: b'{"lab_results":%s}' % repeated(keys(16_000), n), "fields", 200),
    "limit with many keys": Case("/v1/limits", keys, "fields"),
    "long reason": Case("/v1/limits", lambda n: b'{"reason":%s}' % wide_text(n), "2000 characters"),
    "sensor's axis": Case("/v1/sensors", lambda n: b'{"axis":%s}' % repeated(b"0", n), "at most 20000"),
    "list as a body": Case("/v1/keys", lambda n: repeated(b"[]", n), "JSON object"),
    "model of empty objects": _model(lambda n: repeated(b"{}", n), "lists, objects and keys"),
    "model's axis": _model(lambda n: b'{"kind":"pls","axis":%s}' % repeated(b"null", n), "at most 20000"),
    "model's fingerprints": _model(lambda n: b'{"kind":"pls","fingerprints":%s}' % repeated(b"0", 700_000), "text"),
    "model's unit": _model(lambda n: b'{"kind":"pls","unit":%s}' % wide_text(n), "mostly text"),
    "form fields": Case("/v1/calibrations", lambda n: field(b"a", wide_text(n // 100)) * 100, "1 MB", 413, MULTIPART),
    "form of blank lines": Case("/v1/calibrations", lambda n: b"\r\n" * (n // 2), "1 MB", 413, MULTIPART),
    "form of separators": Case("/v1/calibrations", lambda n: b"&" * n, "1 MB", 413, TEXT_FORM),
}
