"""Bytes to text."""

import codecs
import re

from assayline.formats.errors import FileError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit.
    start = content[:2000]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return None


def first_text(content: bytes) -> str:
    """Enough of the start to tell one text format from another."""
    return content[:4096].decode(_wide_encoding(content) or "utf-8", errors="replace").lstrip("\ufeff")


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        if not re.match(r"utf|cp\d|iso|mac|koi|gb|big5|euc|shift|ascii|tis", codecs.lookup(encoding).name):
            raise LookupError  # Python also calls escapes and compressions encodings.
        return content.decode(encoding)
    except LookupError:
        raise FileError("invalid_option", f"There is no encoding {quoted(encoding)}. Write it like cp1251.") from None
    except UnicodeError:
        raise FileError("unreadable_file", f"The file is not in {encoding}. Give another encoding, or none.") from None


def decode(content: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, and a warning if its encoding had to be assumed."""
    not_text = FileError(
        "unreadable_file",
        "The file is not text, nor a workbook, SPC, OPUS or zip file; or it is damaged. Export it as CSV or JCAMP-DX.",
    )
    if content.startswith(_WORKBOOKS):
        raise FileError("unreadable_file", "The file is a workbook or an archive. Save the sheet as CSV.")
    wide, warnings = _wide_encoding(content), []
    try:
        is_marked = wide or content.startswith(codecs.BOM_UTF8)
        text = _decode_as(content, encoding) if encoding and not is_marked else content.decode(wide or "utf-8-sig")
    except UnicodeDecodeError:
        if wide:
            raise not_text from None
        text = content.decode("cp1252", errors="replace")
        warnings.append(
            "The file is not UTF-8 and was read as Windows-1252. That affects names only, never numbers; "
            "if they look wrong, give its encoding."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\x00" in text:
        raise not_text
    if not text or text.isspace():
        raise FileError("empty_file", "The file is empty. Upload one with a header row and one sample a row.")
    return text, warnings
