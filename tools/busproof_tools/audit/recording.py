"""A recording on disk. SQLite sorts it, so rows may come in any order and any number."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import groupby
from statistics import median_low
from typing import Any, NamedTuple

from busproof.wire.remarks import Mark
from busproof_tools.feeds.positions import Drop, Position
from busproof_tools.feeds.positions.bulletin import Bulletin
from busproof_tools.feeds.positions.screen import STALE_S, Screen, standing_claim

_AHEAD_S = 60
_ROLLOVER_DAYS = 7168
_DAY_S = 86_400
_HAS_FIX = "(lat_e5 != 0 OR lon_e5 != 0)"
_FRESH = f"coalesce(feed_time - time BETWEEN -{_AHEAD_S} AND {STALE_S}, 1)"
_FIELDS = ", ".join(Position._fields)
_VALUES = ", ".join("?" * len(Position._fields))
_HEARD = Position._fields.index("heard")
_GAPS_SAMPLED = 100_000


class Box(NamedTuple):
    south_e5: int
    north_e5: int
    west_e5: int
    east_e5: int


class Duty(NamedTuple):
    """How many of a vehicle's rows named this operator, line and trip."""

    vehicle_id: str
    operator: str
    line_id: str
    trip_id: str
    marks: int
    rows: int


class Lateness(NamedTuple):
    """How long after a minute's end its reports are timely, and how long they are taken at all."""

    grace_s: int
    window_s: int


class Row(NamedTuple):
    id: int
    feed: int
    position: Position


class Recording:
    """The positions, less those whose clock is shown to be wrong, which `dropped` counts.

    `claims` counts rows that were added, not read: see `_set_stale_aside`. Each position comes
    with the number of its feed. With `lateness`, a row's `sent` is when it goes as a late report.
    """

    def __init__(
        self,
        positions: Iterable[tuple[int, Position]],
        dropped: Counter[str],
        lateness: Lateness | None = None,
    ) -> None:
        self.claims = 0
        self.feed_clock_ignored = False
        self._dropped = dropped
        # An empty name gives a temporary file, which is gone even if the process is killed.
        self._db = sqlite3.connect("")
        self._db.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA cache_size = -16000; PRAGMA temp_store = FILE;"
            f"CREATE TABLE position (feed, {_FIELDS}, sent)"
        )
        try:
            self._insert(positions)
            self._drop_rollovers()
            self._set_stale_aside(lateness)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def span(self) -> tuple[int, int] | None:
        """The first and last time."""
        first, last = self._one("SELECT min(time), max(time) FROM position")
        return None if first is None else (first, last)

    def count(self) -> int:
        return self._count("1")

    def quarter_hours(self) -> list[int]:
        """The start of each that has a row. No zone's midnight falls inside one."""
        query = "SELECT DISTINCT time / 900 * 900 FROM position"
        return [start for (start,) in self._db.execute(query)]

    def fixes(self) -> int:
        return self._count(_HAS_FIX)

    def fixes_within(self, box: Box) -> int:
        inside = "lat_e5 BETWEEN ? AND ? AND lon_e5 BETWEEN ? AND ?"
        return self._count(f"{_HAS_FIX} AND {inside}", *box)

    def fixes_faster_than(self, speed_cm_s: int) -> int:
        return self._count("speed_cm_s > ?", speed_cm_s)

    def has_mark(self, mark: Mark) -> bool:
        return self._count("marks & ?", mark.value) > 0

    def usual_gap_s(self) -> int:
        """The median time from one of a vehicle's fixes to its next, in a sample."""
        gaps = self._db.execute(
            "SELECT time - lag(time) OVER (PARTITION BY vehicle_id ORDER BY time) FROM"
            f" (SELECT DISTINCT vehicle_id, time FROM position WHERE {_HAS_FIX}"
            f" ORDER BY 1, 2 LIMIT {_GAPS_SAMPLED})"
        )
        return int(median_low([gap_s for (gap_s,) in gaps if gap_s] or [0]))

    def feed_spans(self) -> dict[int, tuple[int, int]]:
        query = "SELECT feed, min(t), max(t) FROM (SELECT feed, coalesce(feed_time, time) AS t"
        rows = self._db.execute(f"{query} FROM position) GROUP BY feed")
        return {feed: (first, last) for feed, first, last in rows}

    def ids_in_several_feeds(self) -> set[str]:
        return self._ids("GROUP BY vehicle_id HAVING min(feed) < max(feed)")

    def rows_of(self, vehicle_ids: Collection[str]) -> Iterator[tuple[str, list[Row]]]:
        """Each vehicle's rows by time. They may be changed while this goes on."""
        if vehicle_ids:
            self._db.execute("CREATE INDEX IF NOT EXISTS by_vehicle ON position (vehicle_id)")
        for vehicle_id in sorted(vehicle_ids):
            found = self._db.execute(
                f"SELECT rowid, feed, {_FIELDS} FROM position WHERE vehicle_id = ?"
                " ORDER BY time, feed_time, lat_e5, lon_e5, trip_id",
                (vehicle_id,),
            )
            yield vehicle_id, [Row(row[0], row[1], _restored(row[2:])) for row in found]

    def rename(self, rows: list[Row], vehicle_ids: list[str]) -> None:
        pairs = zip(vehicle_ids, (row.id for row in rows), strict=True)
        self._db.executemany("UPDATE position SET vehicle_id = ? WHERE rowid = ?", pairs)

    def annotate(self, bulletin: Bulletin) -> None:
        """Mark the rows of which the feeds said something elsewhere."""
        if bulletin:
            for _, rows in self.rows_of(self._ids("")):
                self._update(rows, [bulletin.applied(row.position) for row in rows])

    def screen(self) -> None:
        """Replay to the screen, as a bridge would have seen them, the ids that it might change."""
        doubtful = self._ids("WHERE borrows_time OR borrows_id") | self._ids(
            f"WHERE feed_time AND {_HAS_FIX} GROUP BY vehicle_id, operator, feed_time"
            " HAVING min(lat_e5) < max(lat_e5) OR min(lon_e5) < max(lon_e5)"
        )

        def snapshot(row: Row) -> tuple[str, int]:
            return row.position.operator, row.position.feed_time or row.position.time

        for _, rows in self.rows_of(doubtful):
            screen = Screen()
            for _, group in groupby(sorted(rows, key=snapshot), snapshot):
                own = list(group)
                self._update(own, screen.passed([row.position for row in own]))

    def has_sightings(self) -> bool:
        return self._count("heard != ''") > 0

    def duties(self) -> Iterator[Duty]:
        columns = "vehicle_id, operator, line_id, trip_id, marks"
        query = f"SELECT {columns}, count(*) FROM position GROUP BY {columns} ORDER BY {columns}"
        return map(Duty._make, self._db.execute(query))

    def live_minutes(self) -> Iterator[tuple[int, str]]:
        """In order of time: each minute and vehicle with a fix that was fresh when recorded."""
        return self._db.execute(
            f"SELECT time / 60, vehicle_id FROM position WHERE {_HAS_FIX} AND {_FRESH}"
            " GROUP BY 1, 2 ORDER BY 1, 2"
        )

    def minutes(self) -> Iterator[tuple[int, Iterator[Position]]]:
        """Each minute's timely positions, by vehicle and operator."""
        order = "time / 60, vehicle_id, operator"
        rows = self._db.execute(
            f"SELECT {_FIELDS} FROM position WHERE sent IS NULL ORDER BY {order}"
        )
        return groupby(map(_restored, rows), lambda position: position.time // 60)

    def late_minutes(self) -> Iterator[tuple[int, int, Iterator[Position]]]:
        """As `minutes`, for the late ones, in order of the time at which each is sent."""
        rows = self._db.execute(
            f"SELECT sent, time / 60, {_FIELDS} FROM position WHERE sent"
            " ORDER BY 1, 2, vehicle_id, operator"
        )
        for (sent, minute), own in groupby(rows, lambda row: row[:2]):
            yield sent, minute, (_restored(row[2:]) for row in own)

    def _drop_rollovers(self) -> None:
        """Of two dates 1,024 weeks apart, the one with fewer rows is a receiver's fault."""
        rollover_s = _ROLLOVER_DAYS * _DAY_S
        self._drop(Drop.CLOCK_ROLLOVER, f"abs(abs(feed_time - time) - {rollover_s}) < {_DAY_S}")
        first, last = self.span() or (0, 0)
        if last - first < rollover_s - 2 * _DAY_S:
            return
        rows = Counter(
            dict(self._db.execute(f"SELECT time / {_DAY_S}, count(*) FROM position GROUP BY 1"))
        )

        def around(day: int) -> int:
            return rows[day - 1] + rows[day] + rows[day + 1]

        wrong = [
            str(day)
            for day in rows
            if around(day + _ROLLOVER_DAYS) >= around(day)
            or around(day - _ROLLOVER_DAYS) > around(day)
        ]
        self._drop(Drop.CLOCK_ROLLOVER, f"time / {_DAY_S} IN ({', '.join(wrong)})")

    def _set_stale_aside(self, lateness: Lateness | None) -> None:
        """Compare each fix's time with the time at which the feed published it.

        A fix is filed under its own time, so an old one never passes for the present, and one that
        arrived late can still show that a bus ran. It is dropped only where it would stand alone,
        outside the recording. A bus whose fix is frozen goes on claiming its trip.
        """
        (fresh_share,) = self._one(
            f"SELECT avg(fresh) FROM (SELECT max({_FRESH}) AS fresh FROM position"
            " WHERE feed_time IS NOT NULL GROUP BY vehicle_id, time)"
        )
        if fresh_share is None:
            return
        if fresh_share < 0.5:  # The time of an export, or a logger's wrong clock.
            self._db.execute("UPDATE position SET feed_time = NULL")
            self.feed_clock_ignored = True
            return
        self._drop(Drop.FUTURE, f"time > feed_time + {_AHEAD_S}")
        (lasts_s,) = self._one("SELECT max(feed_time) - min(feed_time) FROM position")
        if lasts_s <= STALE_S:  # One snapshot: each bus's last known place is all that there is.
            return
        self._db.execute(
            f"CREATE TABLE live AS SELECT DISTINCT time / 60 AS minute FROM position WHERE {_FRESH}"
        )
        # By way of a table, as the rows cannot be added to while they are read.
        self._db.execute(
            f"CREATE TABLE frozen AS SELECT feed, {_FIELDS} FROM position WHERE NOT {_FRESH}"
            " AND feed_time / 60 IN live"
        )
        if lateness:
            self._mark_late(lateness)
        frozen = self._db.execute("SELECT DISTINCT * FROM frozen")
        claims = ((row[0], standing_claim(_restored(row[1:]))) for row in frozen)
        self.claims = self._insert((feed, claim) for feed, claim in claims if claim)
        self._drop(Drop.STALE, f"NOT {_FRESH} AND time / 60 NOT IN live AND sent IS NULL")

    def _mark_late(self, lateness: Lateness) -> None:
        """Find each vehicle's minutes of which nothing was published before they closed."""
        self._db.executescript(
            "CREATE TABLE late AS SELECT vehicle_id, time / 60 AS minute,"
            " min(coalesce(feed_time, time)) AS published FROM position GROUP BY 1, 2"
            f" HAVING published >= minute * 60 + 60 + {lateness.grace_s};"
            "CREATE TABLE lost AS SELECT vehicle_id, minute FROM late"
            f" WHERE published > minute * 60 + 60 + {lateness.window_s}"
            " OR minute < (SELECT min(minute) FROM live)"
        )
        self._drop(Drop.STALE, "(vehicle_id, time / 60) IN lost")
        # As a gateway would, it holds a minute back until the vehicle's older ones have gone.
        self._db.execute(
            "UPDATE position SET sent = due FROM (SELECT vehicle_id AS id, minute, max(published)"
            " OVER (PARTITION BY vehicle_id ORDER BY minute) AS due FROM late"
            " WHERE (vehicle_id, minute) NOT IN lost) WHERE vehicle_id = id AND time / 60 = minute"
        )

    def _insert(self, positions: Iterable[tuple[int, Position]]) -> int:
        rows = ((feed, *_stored(position)) for feed, position in positions)
        query = f"INSERT INTO position VALUES (?, {_VALUES}, NULL)"
        return self._db.executemany(query, rows).rowcount

    def _update(self, rows: list[Row], positions: list[Position]) -> None:
        pairs = zip(rows, positions, strict=True)
        changed = [(*_stored(new), row.id) for row, new in pairs if new is not row.position]
        self._db.executemany(
            f"UPDATE position SET ({_FIELDS}) = ({_VALUES}) WHERE rowid = ?", changed
        )

    def _ids(self, clauses: str) -> set[str]:
        found = self._db.execute(f"SELECT DISTINCT vehicle_id FROM position {clauses}")
        return {vehicle_id for (vehicle_id,) in found}

    def _drop(self, reason: Drop, condition: str) -> None:
        self._dropped[reason] += self._db.execute(
            f"DELETE FROM position WHERE {condition}"
        ).rowcount

    def _count(self, condition: str, *values: int) -> int:
        return int(self._one(f"SELECT count(*) FROM position WHERE {condition}", *values)[0])

    def _one(self, query: str, *values: int) -> Any:
        return self._db.execute(query, values).fetchone()


def _stored(position: Position) -> tuple[Any, ...]:
    if position.heard is None:
        return position
    return *position[:_HEARD], " ".join(position.heard), *position[_HEARD + 1 :]


def _restored(row: tuple[Any, ...]) -> Position:
    position = Position._make(row)
    return position if row[_HEARD] is None else position._replace(heard=tuple(row[_HEARD].split()))
