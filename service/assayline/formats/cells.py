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
    "pending",
    "tbd",
    "n.t.",
}
_SPACING = re.compile(r"[\s_-]+")
_NO_VALUE = re.compile(r"-9{2,5}([.,][09]*)?")
_SUMMARIES = re.compile(r"totals?|summ?e?|somme|gesamt|(mean|average|avg)(value|spectrum)?|mittelwert|moyenne|promedio")
_STATISTICS = re.compile(
    r"median|r?sd|std|std?dev|standard(deviation|abweichung)|stabw|[eé]carttype|variance|cv|min(imum)?|max(imum)?"
)
_NOT_OF_A_WORD = re.compile(r"\(.*|[\s_.:%-]")
_REMARK = re.compile(r"\s*(%|\*+|(±|\+/-).*|ppm|[mµμ]?g ?/ ?\S+( g| ml)?)$")
_NUMERIC_LABEL = re.compile(r"-?\d+[.,]\d{3}e0")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_NUMBER = r"[+-]?(?:\d+(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
_NUMBERS = {mark: re.compile(_NUMBER.format(mark=re.escape(mark)), re.ASCII) for mark in ".,"}
_UNIT = r"nm|cm-1|cm\^-1|1/cm"
_MICROMETRES = re.compile(r"x?(\d{1,2}(?:[.,]\d+)?)[ _]*[(\[]?[uμ]m[)\]]?")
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
    """A column's name, such that case, spaces, underscores and a closing colon or point make no difference."""
    return _SPACING.sub("", plain(name).casefold()).rstrip(":.")


def label(cell: str) -> str:
    """The cell as an id. A workbook's 26.101 comes as 26.101e0, which is no way to write 26,101."""
    text = plain(cell)
    return text[:-2] if _NUMERIC_LABEL.fullmatch(text) else text


def is_missing(cell: str) -> bool:
    text = plain(cell).casefold()
    return text in _MISSING or bool(_NO_VALUE.fullmatch(text))


def is_summary(name: str, beside_one: bool = False) -> bool:
    """`STD` or `Max` can be a sample's name. Beside a mean or a total, it is not."""
    key = _NOT_OF_A_WORD.sub("", name[:30].lower())
    return bool(_SUMMARIES.fullmatch(key) or (beside_one and _STATISTICS.fullmatch(key)))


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


def is_amount(cell: str) -> bool:
    """A number as a laboratory may write it: also as a bound, or with a unit, an uncertainty or a footnote."""
    return is_number(cell) or is_number(_REMARK.sub("", plain(cell[:40]).lstrip("<>≤≥ ")))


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
    text = plain(name).casefold() if len(name) < 100 else ""
    if not (match := _CHANNEL.fullmatch(text)):
        match = _MICROMETRES.fullmatch(text)
        return (round(1000 * float(match[1].replace(",", ".")), 9), "nm") if match else None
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
    if found and found[0] < 100 and re.search(r"\d[.,]\d{3}(?![\de])", name):
        return found[0] * 1000
    return found[0] if found else None
