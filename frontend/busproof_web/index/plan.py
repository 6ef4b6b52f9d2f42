"""The trips that the timetables plan, as the back-end's `schedule` query gave them."""

import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from busproof.wire.display_replies import ScheduleReply
from busproof.wire.timetable import Frequency, Timing
from busproof_web.index.questions import Questions, as_json

_FOREVER = 1 << 40
_FREQUENCIES = msgspec.msgpack.Decoder(tuple[Frequency, ...])
_TIMING = msgspec.msgpack.Decoder(Timing)
_RUNNING = (
    "INDEXED BY plan_trip_by_service"
    " WHERE version = ? AND service IN (SELECT value FROM json_each(?))"
)


class PlanDay(NamedTuple):
    """A service day under one timetable, which is in force from `since` up to `until`."""

    version: int
    start: int
    services: str
    since: int
    until: int

    def departures(self, start_s: int | None, frequencies: Sequence[Frequency]) -> Iterator[range]:
        spans = [(each.start_s, each.end_s, each.headway_s) for each in frequencies]
        for first_s, end_s, step_s in spans if start_s is None else [(start_s, start_s + 1, 1)]:
            first = self.start + first_s
            missed = max(-((first - self.since) // step_s), 0)
            yield range(first + missed * step_s, min(self.start + end_s, self.until), step_s)


class PlannedTrip(NamedTuple):
    """With `frequencies`, it has no `start_s`."""

    id: str
    pattern: int
    start_s: int | None
    frequencies: tuple[Frequency, ...]
    timing: Timing


def take_schedule(db: sqlite3.Connection, reply: ScheduleReply) -> None:
    version, pack = reply.timetable_version, msgspec.msgpack.encode
    days = [(version, day.date, day.start, as_json(day.services)) for day in reply.days]
    db.executemany("INSERT OR IGNORE INTO plan_day VALUES (?, ?, ?, ?)", days)
    timings = [(version, position, pack(timing)) for position, timing in reply.timings.items()]
    db.executemany("INSERT OR IGNORE INTO plan_timing VALUES (?, ?, ?)", timings)
    trips = [
        (version, position, trip.id, trip.pattern, trip.service, trip.timing)
        + ((None, pack(trip.frequencies)) if trip.frequencies else (trip.start_s, None))
        for position, trip in reply.trips.items()
    ]
    db.executemany("INSERT OR IGNORE INTO plan_trip VALUES (?, ?, ?, ?, ?, ?, ?, ?)", trips)


class PlanReader(Questions):
    def days(self, day: str) -> list[PlanDay]:
        """One for each timetable that was in force at some time of that day."""
        query = (
            "SELECT version, json_extract(CAST(body AS TEXT), '$.effective_from') FROM timetable"
        )
        found, until = [], _FOREVER
        for version, since in self._all(f"{query} ORDER BY version DESC"):
            row = self._one(
                "SELECT start, services FROM plan_day WHERE version = ? AND day = ?", version, day
            )
            if row and max(since, row[0]) < until:
                found.append(PlanDay(version, row[0], row[1], since, until))
            until = min(until, since)
        return found

    def last_day(self) -> str | None:
        """The last service date of the newest timetable."""
        query = "SELECT max(day) FROM plan_day WHERE version = (SELECT max(version) FROM timetable)"
        day: str | None = self._one(query)[0]
        return day

    def counts(self, day: PlanDay) -> Counter[int]:
        """How many departures each pattern has."""
        running = day.version, day.services
        timed = self._all(
            f"SELECT pattern, count(*) FROM plan_trip {_RUNNING}"
            " AND start_s >= ? AND start_s < ? GROUP BY pattern",
            *(*running, day.since - day.start, day.until - day.start),
        )
        counts = Counter(dict(timed))
        query = f"SELECT pattern, frequencies FROM plan_trip {_RUNNING} AND start_s IS NULL"
        for pattern, body in self._all(query, *running):
            counts[pattern] += sum(map(len, day.departures(None, _FREQUENCIES.decode(body))))
        return counts

    def trips(self, day: PlanDay, patterns: Sequence[int]) -> list[PlannedTrip]:
        chosen = f"{_RUNNING} AND pattern IN"
        values = day.version, day.services, as_json(patterns)
        return list(self._trips(day.version, chosen, values).values())

    def trips_at(self, version: int, positions: Sequence[int]) -> dict[int, PlannedTrip]:
        return self._trips(
            version, "WHERE version = ? AND position IN", (version, as_json(positions))
        )

    def _trips(self, version: int, chosen: str, values: tuple[Any, ...]) -> dict[int, PlannedTrip]:
        rows = self._all(
            "SELECT position, id, pattern, start_s, frequencies, timing FROM plan_trip"
            f" {chosen} (SELECT value FROM json_each(?))",
            *values,
        )
        bodies = self._all(
            "SELECT position, body FROM plan_timing"
            " WHERE version = ? AND position IN (SELECT value FROM json_each(?))",
            *(version, as_json(list({row[-1] for row in rows}))),
        )
        timings = {position: _TIMING.decode(body) for position, body in bodies}
        return {
            position: PlannedTrip(
                id_, pattern, start_s, _FREQUENCIES.decode(body) if body else (), timings[timing]
            )
            for position, id_, pattern, start_s, body, timing in rows
        }
