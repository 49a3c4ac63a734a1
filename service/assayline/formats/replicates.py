"""Which rows are replicates of one sample."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

from assayline.formats.options import without_extension

ReplicateRule = Literal["repeated_id", "suffix", "none"]

MOST_REPLICATES = 30
MOST_OF_A_LONE_SAMPLE = 12

_SUFFIX = re.compile(
    r"(?P<stem>.*?[^\s_./#-])"
    r"(?:[\s_./#-]+(?:(?:r|rep|replicate|scan)[ _-]?)?(?P<count>\d{1,4})|\s*\((?P<copy>\d\d?)\))",
    re.IGNORECASE | re.ASCII,
)
_NUMBERED_WORD = re.compile(r"\D+(?<!scan)(?<!rep)(?<!replicate) \d+", re.IGNORECASE)
"""`Tank 1` and `Tank 2` are two things."""
_DATE = re.compile(r"(?<!\d)((19|20)\d\d([./-])\d\d\3\d\d|\d\d?([./-])\d\d?\4(19|20)\d\d)$")


def split_suffix(name: str) -> tuple[str, str | None]:
    """`A17_2` and `A17-2.sam` give `A17` and `2`."""
    bare = without_extension(name)
    match = None if _DATE.search(bare) else _SUFFIX.fullmatch(bare)
    return (match["stem"], match["count"] or match["copy"]) if match else (bare, None)


def stems(ids: Sequence[str]) -> list[str]:
    """The first scan often has no suffix: beside `S-7_2`, the id `S-7` is a stem, not the seventh scan of `S`."""
    split = {name: split_suffix(name) for name in ids}
    known = {stem for stem, count in split.values() if count is not None}
    return [bare if (bare := without_extension(name)) in known else split[name][0] for name in ids]


def _suffixes_count_replicates(ids: Sequence[str], reference: Sequence[float] | None) -> bool:
    """`S-001` and `S-002` are two samples, and so may `lot7_1` and `lot7_2` be. Lab values tell best."""
    groups: dict[str, dict[str, float]] = defaultdict(dict)
    for row, (name, stem) in enumerate(zip(ids, stems(ids), strict=True)):
        if math.isnan(groups[stem].get(name, math.nan)):
            groups[stem][name] = math.nan if reference is None else reference[row]
    several = [group for group in groups.values() if len(group) > 1]
    if not several:
        return False
    values = [known for group in several if len(known := [v for v in group.values() if not math.isnan(v)]) > 1]
    agreeing = sum(len(set(known)) == 1 for known in values)
    if len(values) > 2 * agreeing:
        return False
    if agreeing >= 3 and agreeing >= 0.8 * len(values):
        return True

    if not values and all(_NUMBERED_WORD.fullmatch(name) for group in several for name in group):
        return False
    largest = max(map(len, several))
    counts = {count for group in several for name in group if (count := split_suffix(name)[1])}
    if len(groups) == 1:
        is_code = any(map(str.isdigit, next(iter(groups))))
        return is_code and largest <= MOST_OF_A_LONE_SAMPLE and max(map(int, counts), default=0) <= largest + 1
    # Replicates are counted anew for each sample, and most samples have some.
    counted_anew = max(map(int, counts), default=0) <= largest + 2 and len(counts) < sum(map(len, groups.values()))
    return largest <= MOST_REPLICATES and counted_anew and 2 * len(several) >= len(groups)


def group_replicates(
    ids: Sequence[str], rule: ReplicateRule | None = None, reference: Sequence[float] | None = None
) -> tuple[list[str], ReplicateRule]:
    """Each row's sample, and the rule that gave it. Without a `rule`, the ids and the lab values choose one."""
    if rule == "suffix" or (rule is None and _suffixes_count_replicates(ids, reference)):
        return stems(ids), "suffix"
    if len(set(ids)) == len(ids):
        return list(ids), rule or "none"
    if rule != "none":
        return list(ids), "repeated_id"
    return [f"{name} (row {row})" for row, name in enumerate(ids, 1)], "none"
