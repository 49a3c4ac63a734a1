"""CSV that opens properly in a spreadsheet, and in which no user's text becomes a formula."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any

MEDIA_TYPE = "text/csv; charset=utf-8"
BYTE_ORDER_MARK = "\ufeff".encode()
"""Without it, Excel reads the file in the machine's code page."""

_FORMULA = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def _cell(value: object, decimal_comma: bool) -> object:
    if isinstance(value, str):
        # An Excel that parts cells at another separator would start one after it, whatever the quotes say.
        for separator in ",;\t\r\n":
            if separator in value:
                first, *others = value.split(separator)
                value = separator.join(
                    [first, *("'" * part.lstrip(' "').startswith(_FORMULA) + part for part in others)]
                )
        return f"'{value}" if value.lstrip().startswith(_FORMULA) or value.startswith(("\t", "\r")) else value
    if isinstance(value, datetime):
        return value.astimezone(UTC).replace(tzinfo=None).isoformat(" ", "seconds")
    return repr(value).replace(".", ",") if decimal_comma and isinstance(value, float) else value


def csv_rows(rows: Iterable[Sequence[object]], decimal_comma: bool = False) -> bytes:
    """With decimal commas, cells are parted by semicolons. Times are in UTC."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=";" if decimal_comma else ",")
    writer.writerows([_cell(value, decimal_comma) for value in row] for row in rows)
    return buffer.getvalue().encode()


def download_headers(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"', "X-Content-Type-Options": "nosniff"}


CSV_ANSWER: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {"schema": {"type": "string"}}}}}
"""For a route's `responses`."""
