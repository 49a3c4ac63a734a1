"""Formats times in the plant's time zone: single moments, those inside a message, and the ticks of a time axis."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, date, datetime, time, timedelta, tzinfo

DISPLAY_ZONE: ContextVar[tzinfo] = ContextVar("display_zone", default=UTC)
"""The time zone in which the page that is being made shows its times."""

_HOUR, _DAY = 3600, 86400
_MONTH = 30 * _DAY
_STEPS = (1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, *(hours * _HOUR for hours in (1, 2, 3, 6, 12)))
_CALENDAR_STEPS = (*(days * _DAY for days in (1, 2, 4, 7, 14)), *(months * _MONTH for months in (1, 2, 3, 6, 12)))
"""With `_STEPS`, the possible distances between the ticks of a time axis, in seconds."""
_LAST_TIME = 3.2e10
"""This Unix time is in the year 2984. Windows cannot convert one after 3000."""

# Quoted text is the user's own, such as a sample's name.
_IN_MESSAGE = re.compile(r"""(?<!\w)'[^']*'|"[^"]*"|“[^”]*”|\b(?P<time>\d{4}-\d\d-\d\d \d\d:\d\d(?P<s>:\d\d)?) UTC\b""")


@contextmanager
def displaying_in(zone: tzinfo) -> Iterator[None]:
    """Show times in `zone` inside the block."""
    token = DISPLAY_ZONE.set(zone)
    try:
        yield
    finally:
        DISPLAY_ZONE.reset(token)


def zone_name() -> str:
    """Return the name of `DISPLAY_ZONE`, such as `America/New York`."""
    return str(DISPLAY_ZONE.get()).replace("_", " ")


def _abbreviation(local: datetime) -> str:
    """Return a name such as CEST, or such as UTC−03 in a zone that has none."""
    name = local.tzname() or ""
    return f"UTC{name.replace('-', '−')}" if name.startswith(("+", "-")) else name


def moment(when: datetime | None, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    """Format a time in `DISPLAY_ZONE`, with the zone's abbreviation, or a dash for None."""
    if when is None:
        return "–"
    local = when.astimezone(DISPLAY_ZONE.get())
    return f"{local.strftime(pattern)}\u00a0{_abbreviation(local)}"


def _localised(match: re.Match[str]) -> str:
    try:
        when = datetime.fromisoformat(match["time"] or "").replace(tzinfo=UTC)
        return moment(when) if match["s"] else moment(when, "%Y-%m-%d %H:%M")
    except (ValueError, OverflowError):
        return match[0]


def local_times(message: str) -> str:
    """Return one of the API's messages with its times, such as `2026-01-31 12:00 UTC`, in `DISPLAY_ZONE`."""
    return _IN_MESSAGE.sub(_localised, message)


def duration(seconds: float) -> str:
    """Format a duration in the largest unit (d, h, min or s) that fits into it at least twice, rounding down."""
    size, unit = next((each for each in ((_DAY, "d"), (_HOUR, "h"), (60, "min")) if seconds >= 2 * each[0]), (1, "s"))
    return f"{seconds // size:.0f}\u00a0{unit}"


def _local(unix_time: float) -> datetime:
    return datetime.fromtimestamp(min(max(unix_time, 0), _LAST_TIME), DISPLAY_ZONE.get())


def _clock_ticks(first: datetime, last: datetime, step: int) -> list[datetime]:
    """Return the times at which the local clock shows a multiple of `step` seconds, which is less than a day.

    Such an axis is short enough to hold one change of the clocks at most.
    """
    ticks = []
    for offset in {first.utcoffset(), last.utcoffset()}:
        shift = offset.total_seconds() if offset else 0
        numbers = range(math.ceil((first.timestamp() + shift) / step), int((last.timestamp() + shift) // step) + 1)
        ticks += [tick for each in numbers if (tick := _local(each * step - shift)).utcoffset() == offset]
    return [tick for tick in ticks if step <= _HOUR or not tick.fold]


def _calendar_ticks(first: datetime, last: datetime, step: int) -> list[datetime]:
    """Return local midnights about `step` seconds apart. Weeks start on Monday, and longer steps on a month's first."""
    if step < _MONTH:
        days = [first.date() + timedelta(each) for each in range((last.date() - first.date()).days + 1)]
        days = [day for day in days if (day.toordinal() - 1) % (step // _DAY) == 0]
    else:
        months = step // _MONTH
        numbers = range(math.ceil(12 * first.year / months) * months, 12 * (last.year + 1), months)
        days = [date(each // 12, each % 12 + 1, 1) for each in numbers]
    return [datetime.combine(day, time(), first.tzinfo) for day in days]


def time_ticks(low: float, high: float, count: int) -> list[tuple[float, str]]:
    """Return the positions and labels of about `count` or fewer ticks on round local times between two Unix times."""
    first, last, min_step = _local(low), _local(high), (high - low) / max(count, 1)
    years = 12 * _MONTH * math.ceil(min_step / (12 * _MONTH))
    step = next((each for each in (*_STEPS, *_CALENDAR_STEPS) if each >= min_step), years)
    if step >= _DAY:
        ticks, pattern = _calendar_ticks(first, last, step), "%d %b" if step < _MONTH else "%b %Y"
    else:
        ticks = _clock_ticks(first, last, step)
        pattern = "%H:%M:%S" if step < 60 else "%H:%M" if high - low < _DAY else "%d %b %H:%M"
    # An hour that occurs twice must not look like a mistake.
    names_zone = step <= _HOUR and first.utcoffset() != last.utcoffset()
    labelled = [(tick.timestamp(), moment(tick, pattern) if names_zone else tick.strftime(pattern)) for tick in ticks]
    return sorted(each for each in labelled if low <= each[0] <= high)


def describe_period(low: float, high: float) -> str:
    """Return the local dates of two Unix times, with the zone, for the label of a time axis."""
    first, last = _local(low), _local(high)
    start = "" if first.date() == last.date() else f"{first:%d %b}{f' {first.year}' * (first.year != last.year)} to "
    zones = dict.fromkeys(map(_abbreviation, (first, last)))
    return f"{start}{last:%d %b %Y}, {' then '.join(zones)}"
