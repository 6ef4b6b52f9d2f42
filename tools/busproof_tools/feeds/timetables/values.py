"""Times of day, coordinates and time zones as timetables spell them."""

import re
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from busproof_tools.feeds.text import number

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


def position_e5(lat: str, lon: str) -> tuple[int, int]:
    degrees = number(lat), number(lon)
    if abs(degrees[0]) > 90 or abs(degrees[1]) > 180:
        swapped = abs(degrees[1]) <= 90 and abs(degrees[0]) <= 180
        hint = "; are latitude and longitude swapped?" if swapped else ""
        raise ValueError(f"latitude {lat[:20]} and longitude {lon[:20]} are not on earth{hint}")
    if degrees == (0, 0):
        raise ValueError("0, 0 is not a position")
    return round(degrees[0] * 1e5), round(degrees[1] * 1e5)


def time_zone(name: str) -> ZoneInfo:
    name = name.strip().replace(" ", "_")
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.lower():
                return ZoneInfo(known)
    raise ValueError(f"{name[:60]!r} is not a time zone such as America/Sao_Paulo")
