"""Times, money and measures, in the visitor's language and the city's zone."""

import time as clock
from collections.abc import Mapping
from datetime import date, datetime, timedelta

from babel import Locale, dates, numbers
from flask_babel import get_locale

from busproof.wire.notice_base import Point
from busproof.wire.types import Area
from busproof_web.language import gettext as _
from busproof_web.site import visit

ABSENT = "\N{EN DASH}"
_SPACE = "\N{NO-BREAK SPACE}"


def locale() -> Locale:
    chosen: Locale = get_locale()
    return chosen


def on_calendar(time: int | None, pattern: str) -> str:
    try:
        when = None if time is None else datetime.fromtimestamp(time, visit().zone)
    except (OverflowError, OSError, ValueError):
        when = None
    return dates.parse_pattern(pattern).apply(when, locale()) if when else ABSENT


def moment(time: int | None) -> str:
    return on_calendar(time, "d MMM y, HH:mm")


def second(time: int | None) -> str:
    return on_calendar(time, "HH:mm:ss")


def minute(time: int | None) -> str:
    return on_calendar(time, "HH:mm")


def day(iso: str | None) -> str:
    try:
        return dates.format_date(date.fromisoformat(iso or ""), "d MMM y", locale())
    except ValueError:
        return iso or ABSENT


def ago(time: int) -> str:
    """Empty for a time that has not come, as on a chain whose clock runs fast."""
    age_s = clock.time() - time
    if age_s < 0:
        return ""
    return dates.format_timedelta(timedelta(seconds=-age_s), add_direction=True, locale=locale())


def duration(seconds: int) -> str:
    minutes, rest = divmod(abs(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    parts = (hours, "h"), (minutes, "min"), (rest, "s")
    return " ".join(f"{n}{_SPACE}{unit}" for n, unit in parts if n) or f"0{_SPACE}s"


def number(value: float) -> str:
    return numbers.format_decimal(value, "#,##0.#", locale())


def distance(metres: int) -> str:
    return f"{number(metres)}{_SPACE}m" if metres < 2000 else kilometres(metres)


def kilometres(metres: int) -> str:
    return f"{number(metres / 1000)}{_SPACE}km"


def size(count_bytes: int) -> str:
    if count_bytes < 1_000_000:
        return f"{number(count_bytes / 1000)}{_SPACE}kB"
    return f"{number(count_bytes / 1_000_000)}{_SPACE}MB"


def share(part: int, whole: int) -> str:
    """Rounded down, so that a share just under a limit, or under all, never reads as at it."""
    if not whole:
        return ABSENT
    permille = part * 1000 // whole
    return f"{number(permille / 10)}%" if permille or not part else f"<{number(0.1)}%"


def coordinates(place: Point | Area) -> str:
    return f"{place.lat_e5 / 1e5:.5f}, {place.lon_e5 / 1e5:.5f}"


def decimal(cents: int) -> str:
    return f"{cents // 100}.{cents % 100:02}"


def money(cents: int, currency: str) -> str:
    amount = decimal(cents)
    return numbers.format_currency(amount, currency, locale=locale(), decimal_quantization=False)


def owed(cents: Mapping[str, int]) -> str:
    """A city may change its currency, and sums in two are not added up."""
    amounts = cents or {visit().currency: 0}
    return " + ".join(money(amounts[currency], currency) for currency in sorted(amounts))


def offset(delay_s: int) -> str:
    if delay_s < 0:
        return _("%(duration)s early", duration=duration(delay_s))
    return _("%(duration)s late", duration=duration(delay_s))


FILTERS = (
    ago,
    coordinates,
    day,
    distance,
    duration,
    kilometres,
    minute,
    moment,
    money,
    number,
    offset,
    owed,
    second,
    share,
    size,
)
