"""The days on which each GTFS service runs."""

import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from datetime import date

from busproof_tools.feeds.text import Source, Table, integer

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0, "": 0}
_MIDNIGHT = re.compile(r"[ T](00?:00(:00(\.0+)?)?Z?|12:00(:00)? AM)$|[.,]0+$")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)")


class Calendar:
    """Either file will do alone. A row that cannot be read stops the import: without it, trips
    would be owed on a day when they do not run."""

    def __init__(self, weekly: Source | None, exceptions: Source | None) -> None:
        self._weekly: list[tuple[str, list[int], date, date]] = []
        self._added: dict[date, set[str]] = defaultdict(set)
        self._removed: dict[date, set[str]] = defaultdict(set)
        self.services: set[str] = set()
        dated = [(weekly, ("start_date", "end_date")), (exceptions, ("date",))]
        self._day_first = _day_first([(source, names) for source, names in dated if source])
        columns = ("service_id", "start_date", "end_date", *_WEEKDAYS)
        self._read(weekly, columns, self._add_week)
        self._read(exceptions, ("service_id", "date", "exception_type"), self._add_exception)

    @property
    def span(self) -> tuple[date, date] | None:
        ends = [day for _, days, *pair in self._weekly if any(days) for day in pair]
        ends += self._added
        return (min(ends), max(ends)) if ends else None

    def running(self, day: date) -> set[str]:
        weekday = day.weekday()
        usual = {
            name for name, days, start, end in self._weekly if days[weekday] and start <= day <= end
        }
        return usual.union(self._added.get(day, ())).difference(self._removed.get(day, ()))

    def _read(
        self, source: Source | None, columns: tuple[str, ...], add: Callable[..., None]
    ) -> None:
        if source is None or not source.head_text().strip():
            return
        table = Table(source, columns)
        table.require(*columns)
        for row in table.rows(*columns):
            try:
                add(*row)
            except ValueError as error:
                raise table.error(str(error)) from error
            self.services.add(row[0])

    def _add_week(self, service: str, start: str, end: str, *cells: str) -> None:
        days = [_WORDS[cell.lower()] if cell.lower() in _WORDS else integer(cell) for cell in cells]
        if not set(days) <= {0, 1}:
            raise ValueError("a weekday must be 0 or 1")
        first, last = _date(start, self._day_first), _date(end, self._day_first)
        self._weekly.append((service, days if first <= last else [0] * 7, first, last))

    def _add_exception(self, service: str, day: str, kind: str) -> None:
        days = {1: self._added, 2: self._removed}.get(integer(kind))
        if days is None:
            raise ValueError("exception_type must be 1 or 2")
        days[_date(day, self._day_first)].add(service)


def _day_first(dated: list[tuple[Source, tuple[str, ...]]]) -> bool | None:
    """Whether the day comes before the month, if the calendar's own dates prove it."""
    proofs = set()
    for source, names in dated:
        for row in Table(source, names).rows(*names):
            for cell in row:
                match = _YEAR_LAST.fullmatch(_MIDNIGHT.sub("", cell))
                if match and (match[2] == "." or max(int(match[1]), int(match[3])) > 12):
                    proofs.add(int(match[3]) <= 12)
    return proofs.pop() if len(proofs) == 1 else None


def _date(cell: str, day_first: bool | None) -> date:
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
