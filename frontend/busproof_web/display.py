"""Times, money and measures, in the visitor's language and the city's zone."""

import time as clock
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from functools import lru_cache

from babel import Locale, dates, numbers
from flask_babel import get_locale

from busproof.wire.notice_base import Point
from busproof.wire.statement_notices import GROUNDS, Ground, Stretch, TripProof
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


def day(iso: str | None, pattern: str = "d MMM y") -> str:
    try:
        return dates.format_date(date.fromisoformat(iso or ""), pattern, locale())
    except ValueError:
        return iso or ABSENT


def short_day(iso: str) -> str:
    return day(iso, "EEE d MMM")


def long_day(iso: str) -> str:
    text = day(iso, "EEEE, d MMM y")
    return text[:1].upper() + text[1:]


def from_now(seconds: int) -> str:
    span = timedelta(seconds=seconds)
    return dates.format_timedelta(span, "minute", threshold=2, add_direction=True, locale=locale())


def roughly(seconds: int) -> int:
    """Past the first two minutes, to the minute."""
    return seconds if abs(seconds) < 120 else round(seconds / 60) * 60


def minutes(seconds: int | None) -> str:
    if seconds is None:
        return ABSENT
    tenths = round(seconds / 6)
    return f"{_decimal(tenths / 10, '#,##0.0', locale())}{_SPACE}min"


def km(metres: int) -> str:
    """For a column whose heading has the unit."""
    return _decimal(metres / 1000, "#,##0.0", locale())


def proven_share(trip: TripProof) -> str:
    lengths = [(part.to_m - part.from_m, GROUNDS[part.ground][0]) for part in trip.stretches]
    return share(sum(m for m, kind in lengths if kind == "proven"), sum(m for m, _kind in lengths))


def subject(text: str) -> str:
    """What part of a statement was appealed. A trip's name holds its start in UTC."""
    trip, _at, when = text.rpartition("@")
    try:
        start = datetime.fromisoformat(when)
        return f"{trip}, {moment(int(start.timestamp()))}" if trip and start.tzinfo else text
    except (ValueError, OverflowError):
        return text


def ground_tone(ground: Ground) -> str:
    """The class that gives it its colour."""
    return ground if ground in ("late", "early") else GROUNDS[ground][0]


def stretch_tone(stretch: Stretch) -> str:
    """Proven service that earned less has the colour of lateness."""
    is_docked = stretch.ground == "frequent" and stretch.credit_permille < 1000
    return "late" if is_docked else ground_tone(stretch.ground)


def ago(time: int) -> str:
    """Empty for a time that has not come, as on a chain whose clock runs fast."""
    age_s = clock.time() - time
    if age_s < 0:
        return ""
    return dates.format_timedelta(timedelta(seconds=-age_s), add_direction=True, locale=locale())


def duration(seconds: int) -> str:
    hours, rest = divmod(abs(seconds), 3600)
    parts = (hours, "h"), (rest // 60, "min"), (rest % 60, "s")
    return " ".join(f"{n}{_SPACE}{unit}" for n, unit in parts if n) or f"0{_SPACE}s"


def number(value: float) -> str:
    return _decimal(value, "#,##0.#", locale())


@lru_cache(maxsize=4096)
def _decimal(value: float, pattern: str, language: Locale) -> str:
    """Babel is slow, and a long table repeats itself."""
    return numbers.format_decimal(value, pattern, language)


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
    from_now,
    ground_tone,
    kilometres,
    km,
    long_day,
    minute,
    minutes,
    moment,
    money,
    number,
    offset,
    owed,
    proven_share,
    roughly,
    second,
    share,
    short_day,
    size,
    stretch_tone,
    subject,
)
