"""The days on which each GTFS service runs."""

from collections import defaultdict
from collections.abc import Callable
from datetime import date

from busproof_tools.feeds.text import Source, Table, integer
from busproof_tools.feeds.text.values import calendar_date, shows_day_first

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WORDS = {"true": 1, "yes": 1, "false": 0, "no": 0, "": 0}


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

    def date_of(self, cell: str, otherwise: date) -> date:
        """A date of another table of the same feed."""
        try:
            return calendar_date(cell, self._day_first)
        except ValueError:
            return otherwise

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
        first, last = calendar_date(start, self._day_first), calendar_date(end, self._day_first)
        self._weekly.append((service, days if first <= last else [0] * 7, first, last))

    def _add_exception(self, service: str, day: str, kind: str) -> None:
        days = {1: self._added, 2: self._removed}.get(integer(kind))
        if days is None:
            raise ValueError("exception_type must be 1 or 2")
        days[calendar_date(day, self._day_first)].add(service)


def _day_first(dated: list[tuple[Source, tuple[str, ...]]]) -> bool | None:
    """Whether the day comes before the month, if the calendar's own dates prove it."""
    proofs: set[bool | None] = set()
    for source, names in dated:
        for row in Table(source, names).rows(*names):
            proofs.update(map(shows_day_first, row))
    proofs.discard(None)
    return proofs.pop() if len(proofs) == 1 else None
