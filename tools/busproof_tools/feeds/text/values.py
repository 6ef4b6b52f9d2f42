"""Dates, times of day, coordinates and time zones as tables spell them."""

import re
from contextlib import suppress
from datetime import date
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text.tables import integer, number

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MIDNIGHT = re.compile(r"[ T](00?:00(:00(\.0+)?)?Z?|12:00(:00)? AM)$|[.,]0+$")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")
_TIME = re.compile(
    r"(\d{1,3})[:.h]([0-5]?\d)(?:[:.]([0-5]?\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?\s?m\.?)?",
    re.IGNORECASE,
)


@lru_cache(maxsize=200_000)
def seconds(cell: str) -> int:
    """Seconds into the service day, or -1 for a blank."""
    if not cell:
        return -1
    match = _TIME.fullmatch(cell)
    # 8.30 may be half past eight or a spreadsheet's decimal number.
    if not match or (match[4] and int(match[1]) > 12) or re.fullmatch(r"\d+\.\d+", cell):
        raise ValueError(f"{cell[:40]!r} is not a time such as 08:30:00")
    hours = int(match[1])
    if match[4]:
        hours = hours % 12 + 12 * (match[4].lower() == "p")
    return hours * 3600 + int(match[2]) * 60 + int(match[3] or 0)


def shows_day_first(cell: str) -> bool | None:
    """Whether a date has the day before the month, if it proves that by itself."""
    match = _YEAR_LAST.fullmatch(_MIDNIGHT.sub("", cell))
    if match and (match[2] == "." or max(int(match[1]), int(match[3])) > 12):
        return int(match[3]) <= 12
    return None


def calendar_date(cell: str, day_first: bool | None) -> date:
    text = _MIDNIGHT.sub("", cell)
    if re.fullmatch(r"\d\d([,. ]\d{3}){2}|\d[.,]\d{7}E\+0?7", cell):  # Formatted as a number.
        text = str(integer(cell))
    parts: list[int] = []
    if match := _YEAR_LAST.fullmatch(text):
        day, month, year = int(match[1]), int(match[3]), int(match[4])
        if day_first is None and day != month:
            raise ValueError(f"{cell!r} could be day or month first; write dates as YYYYMMDD")
        parts = [year + 2000 * (year < 100), *((month, day) if day_first else (day, month))]
    elif match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)|(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text):
        parts = [int(part) for part in match.groups() if part]
    elif (name := re.search("|".join(_MONTHS), text.lower())) and len(text) < 40:
        numbers = re.findall(r"\d+", text)
        if len(numbers) == 2:
            day, year = map(int, sorted(numbers, key=len))
            parts = [year + 2000 * (year < 100), _MONTHS.index(name[0]) + 1, day]
    if parts:
        with suppress(ValueError, OverflowError):
            return date(*parts)
    raise ValueError(f"{cell[:40]!r} is not a date; write dates as YYYYMMDD")


def position_e5(lat: str, lon: str) -> tuple[int, int]:
    degrees = number(lat), number(lon)
    if abs(degrees[0]) > 90 or abs(degrees[1]) > 180:
        swapped = abs(degrees[1]) <= 90 and abs(degrees[0]) <= 180
        hint = "; are latitude and longitude swapped?" if swapped else ""
        raise ValueError(f"latitude {lat[:20]} and longitude {lon[:20]} are not on earth{hint}")
    if degrees == (0, 0):
        raise ValueError("0, 0 is not a position")
    return round(degrees[0] * 1e5), round(degrees[1] * 1e5)


def zone_option(name: str | None) -> ZoneInfo | None:
    try:
        return time_zone(name) if name else None
    except ValueError as error:
        raise UnusableInput(f"--timezone: {error}") from error


def time_zone(name: str) -> ZoneInfo:
    name = name.strip().replace(" ", "_")
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.lower():
                return ZoneInfo(known)
    raise ValueError(f"{name[:60]!r} is not a time zone such as America/Sao_Paulo")
