"""What the text of one cell means."""

import re
import unicodedata
from typing import Literal

DecimalMark = Literal[".", ","]

_MISSING = {
    "",
    "-",
    "--",
    "–",
    "—",
    ".",
    "?",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "nd",
    "n.d.",
    "n.a",
    "n.d",
    "n/d",
    "n.b.",
    "k.a.",
    "s/o",
    "---",
    "missing",
    "<na>",
    "#na",
    "#nv",
    "#div/0!",
    "#value!",
    "#ref!",
    "#num!",
    "lod",
    "loq",
    "bdl",
    "trace",
    "traces",
}
_SPACING = re.compile(r"[\s_-]+")
_NO_VALUE = re.compile(r"-9{2,5}([.,][09]*)?")
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_STATISTICS = {"median", "sd", "std", "stdev", "stddev", "min", "max"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_NUMBER = r"[+-]?(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
_NUMBERS = {mark: re.compile(_NUMBER.format(mark=re.escape(mark)), re.ASCII) for mark in ".,"}
_UNIT = r"nm|cm-1|cm\^-1|1/cm"
_CHANNEL = re.compile(
    rf"(?:(?P<before>{_UNIT})|x|wl|wn|wavelength|wavenumber)?[ _]*(?P<number>\d[\d., ]*(?:e[+-]?\d+)?)"
    rf"[ _]*[(\[]?(?P<after>{_UNIT})?[)\]]?",
    re.ASCII,
)


def plain(cell: str) -> str:
    """Without padding, invisible characters and typographic forms of digits and signs."""
    if cell.isascii():
        return cell.strip()
    visible = (each for each in unicodedata.normalize("NFKC", cell) if unicodedata.category(each) != "Cf")
    return "".join(visible).replace("−", "-").strip()


def name_key(name: str) -> str:
    """A column's name, such that case, spaces and underscores make no difference."""
    return _SPACING.sub("", plain(name).casefold())


def is_missing(cell: str) -> bool:
    text = plain(cell).casefold()
    return text in _MISSING or bool(_NO_VALUE.fullmatch(text))


def is_summary(label: str, beside_one: bool = False) -> bool:
    """`STD` or `Max` can be a sample's name. Beside a mean or a total, it is not."""
    key = label[:30].strip(" :\xa0").lower()
    return key in _SUMMARIES or (beside_one and key in _STATISTICS)


def is_grouped(text: str) -> bool:
    """Whether the number's one mark might group thousands, as in 1,234."""
    return bool(_GROUPED.fullmatch(text))


def ungrouped(cell: str, mark: DecimalMark) -> str:
    """Without the other mark, where that parts groups of three digits."""
    text, grouping = plain(cell), "," if mark == "." else "."
    in_groups = re.match(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}|$)", text)
    return text.replace(grouping, "") if in_groups else text


def number(cell: str, mark: DecimalMark) -> float | None:
    text = plain(cell)
    return float(text.replace(",", ".")) if _NUMBERS[mark].fullmatch(text) else None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None or with_both_marks(cell) is not None


def with_both_marks(cell: str) -> float | None:
    """In 1.234,5 and 1,234.5 the last mark is the decimal one, whatever the rest of the file does."""
    if "." not in cell or "," not in cell:
        return None
    mark: DecimalMark = "," if cell.rfind(",") > cell.rfind(".") else "."
    return number(ungrouped(cell, mark), mark)


def channel(name: str, mark: DecimalMark) -> tuple[float, Literal["nm", "cm-1"] | None] | None:
    """The position and any unit of a header such as `1100`, `1100 nm`, `X1100` or `nm_1100`."""
    if name.isascii() and name.isdigit() and len(name) < 10:
        return float(name), None
    match = _CHANNEL.fullmatch(plain(name).casefold()) if len(name) < 100 else None
    if not match:
        return None
    digits, grouping = match["number"].replace(" ", ""), "," if mark == "." else "."
    # The other mark groups thousands in 1.100 and 1.102,5. In 1102.5 it is a decimal mark all the same.
    if mark in digits or re.fullmatch(r"\d{1,2}[.,]\d{3}", digits):
        digits = digits.replace(grouping, "")
    position = number(digits.replace(",", "."), ".")
    if position is None or position > 1e12:
        return None
    unit = match["before"] or match["after"]
    return position, None if unit is None else "nm" if unit == "nm" else "cm-1"


def likely_position(name: str) -> float | None:
    """For telling a table's layout, before its decimal mark is known. 1.100 and 1,100 both count as 1100."""
    found = channel(name, "," if name.rfind(",") > name.rfind(".") else ".")
    if found and found[0] < 100 and re.search(r"\d[.,]\d{3}(?!\d)", name):
        return found[0] * 1000
    return found[0] if found else None
