"""Times as exports spell them: Unix time, ISO 8601, and local dates in several orders."""

import re
from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from busproof_tools.feeds.positions.model import TIMES, Drop

_MONTH_NAMES = (
    "jan feb mar apr may jun jul aug sep oct nov dec",
    "jan fev mar abr mai jun jul ago set out nov dez",
    "ene feb mar abr may jun jul ago sep oct nov dic",
)
_MONTHS = {name: n for names in _MONTH_NAMES for n, name in enumerate(names.split(), 1)}
_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?\s?m\b\.?)?"
    r"\s*(?:(z|utc|gmt)\b)?\s*(?:([-+])(\d\d?):?(\d\d)?(?!\d))?",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(?<![\d:])(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})(?![\d:])")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[ T_]?(\d\d):?(\d\d):?(\d\d)")
_UNIX = re.compile(r"(-?\d+|\d{1,3}(?:([,. '\u00a0\u202f\u2019])\d{3})(?:\2\d{3})+)(?:[.,]\d+)?")
_SCIENTIFIC = re.compile(r"(\d)[.,](\d+)e\+?(\d\d?)", re.IGNORECASE)
_SERIAL_DAYS = range(32_874, 73_051)
_ZONE_NAME = re.compile(r"\b[A-Z]{1,4}T\b")


class Untimed(Exception):
    """A row whose time is spelt well but names no one moment."""

    def __init__(self, reason: Drop) -> None:
        self.reason = reason


class Unsettled(Exception):
    """Only the user can say what the file's times mean. The message names the option."""


def unix_time(value: int) -> int:
    """Seconds, from seconds, milliseconds, microseconds or nanoseconds."""
    for scale in (1, 10**3, 10**6, 10**9):
        if value // scale in TIMES:
            return value // scale
    if value <= 0 or 315_964_000 < value < TIMES.start or value == (1 << 32) - 1:
        raise Untimed(Drop.NO_TIME)
    hint = "; in a spreadsheet, format the column as date and time" * (value in _SERIAL_DAYS)
    raise ValueError(f"{value} is neither a Unix time nor a date with a time of day{hint}")


class TimeReader:
    """Reads one file's times. `all_cells` is asked only to tell the day from the month."""

    def __init__(
        self,
        zone: str | None,
        date_order: str | None,
        all_cells: Callable[[], Iterable[str]],
        dashed_order: str | None = None,
    ) -> None:
        self.saw_seconds = False
        self.saw_local = False
        self._zone = ZoneInfo(zone) if zone else None
        self._date_order = date_order
        self._dashed_order = dashed_order  # What the form is known to mean by 01-02-2024.
        self._all_cells = all_cells

    def read(self, cell: str) -> int:
        """Unix seconds. Raises ValueError, Untimed or Unsettled."""
        if len(cell) == 10 and cell.isdecimal():
            self.saw_seconds = True
            return unix_time(int(cell))
        if len(cell) > 80:
            raise ValueError(f"{cell[:40]!r} is not a date with a time of day")
        if compact := _COMPACT.fullmatch(cell):
            cell = "{}-{}-{} {}:{}:{}".format(*compact.groups())
        elif (value := _number(cell)) is not None:
            self.saw_seconds = True
            return unix_time(value)
        moment = self._moment(cell)
        if not 1990 <= moment.year < 2100:
            raise Untimed(Drop.NO_TIME)
        return int(moment.timestamp()) if moment.tzinfo else self._local(moment, cell)

    def _moment(self, cell: str) -> datetime:
        if (len(cell) >= 19 and cell[4] == "-" and cell[16] == ":") or cell[8:9] == "T":
            try:
                moment = datetime.fromisoformat(cell)
                self.saw_seconds = True
                return moment
            except ValueError:
                pass
        clock = _CLOCK.search(cell)
        try:
            if clock is None:
                raise ValueError
            hour, minute, second, half, *zone = clock.groups()
            self.saw_seconds |= second is not None
            hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
            day = self._date(f"{cell[: clock.start()]} {cell[clock.end() :]}")
            return datetime(*day, hours, int(minute), int(second or 0), tzinfo=_offset(*zone))
        except ValueError:
            raise ValueError(f"{cell[:40]!r} is not a date with a time of day") from None

    def _date(self, text: str) -> tuple[int, int, int]:
        if found := _NUMERIC_DATE.search(text):
            first, middle, last = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                return first, middle, last
            if first != middle and self._order(found) == "mdy":
                first, middle = middle, first
            return _year(last), middle, first
        words = re.findall(r"[^\W\d_]{3,}", text.lower())
        # The last, as the Spanish for Tuesday starts like March.
        months = [_MONTHS[word[:3]] for word in words if word[:3] in _MONTHS]
        numbers = re.findall(r"\d+", text)
        if not months or len(numbers) != 2:
            raise ValueError
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        return _year(int(year)), months[-1], int(day)

    def _order(self, date: re.Match[str]) -> str:
        if self._date_order is None:
            dates = filter(None, map(_NUMERIC_DATE.search, self._all_cells()))
            shown = set(map(_order_shown, dates)) - {None}
            usual = {".": "dmy", "-": self._dashed_order}.get(date[2])
            self._date_order = shown.pop() if len(shown) == 1 else None if shown else usual
        if self._date_order is None:
            raise Unsettled(
                f"{date[0]} may have the day or the month first, and the file's dates do not "
                "settle it; give --date-order dmy or --date-order mdy"
            )
        return self._date_order

    def _local(self, moment: datetime, cell: str) -> int:
        if self._zone is None:
            raise Unsettled(
                f"{cell!r} has no offset from UTC; name its time zone, as in "
                "--timezone America/Sao_Paulo or --timezone UTC"
            )
        self.saw_local = True
        readings = [moment.replace(tzinfo=self._zone, fold=fold) for fold in (0, 1)]
        if stated := _ZONE_NAME.search(cell):
            names = [reading.tzname() or "" for reading in readings]
            if stated[0] in names:
                readings = [readings[names.index(stated[0])]]
            elif names[0].isalpha():  # Many zones have only an offset for a name.
                raise Unsettled(f"{cell!r} is not in {self._zone.key}; name its zone in --timezone")
        # When clocks go back an hour comes twice, and a guess would make a bus jump.
        if readings[0].utcoffset() != readings[-1].utcoffset():
            raise Untimed(Drop.AMBIGUOUS_TIME)
        return int(readings[0].timestamp())


def _number(cell: str) -> int | None:
    if found := _UNIX.fullmatch(cell):
        return int(found[1].replace(found[2] or " ", ""))
    if found := _SCIENTIFIC.fullmatch(cell):
        digits = found[1] + found[2]
        if len(digits) < 7:
            raise ValueError(f"a spreadsheet has rounded the time to {cell}; export it again")
        return int(int(digits) * 10 ** int(found[3]) // 10 ** len(found[2]))
    return None


def _offset(utc: str | None, sign: str | None, hours: str, minutes: str | None) -> tzinfo | None:
    if sign:
        offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
        return timezone(-offset if sign == "-" else offset)
    return UTC if utc else None


def _order_shown(date: re.Match[str]) -> str | None:
    first, middle = int(date[1]), int(date[3])
    return "dmy" if middle <= 12 < first <= 31 else "mdy" if first <= 12 < middle <= 31 else None


def _year(year: int) -> int:
    return year if year >= 100 else year + (1900 if year >= 70 else 2000)
