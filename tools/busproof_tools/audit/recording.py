"""A recording on disk. SQLite sorts it, so rows may come in any order and any number."""

import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

from busproof_tools.feeds.positions import Drop, Position

_STALE_S = 90  # The GTFS-realtime best practice for a vehicle position.
_AHEAD_S = 60
_ROLLOVER_DAYS = 7168
_DAY_S = 86_400
_HAS_FIX = "(lat_e5 != 0 OR lon_e5 != 0)"
_FRESH = f"coalesce(feed_time - time BETWEEN -{_AHEAD_S} AND {_STALE_S}, 1)"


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
    rows: int


class Recording:
    """The positions, less those whose clock is shown to be wrong, which `dropped` counts.

    `claims` counts rows that were added, not read: see `_set_stale_aside`.
    """

    def __init__(self, positions: Iterable[Position], dropped: Counter[str]) -> None:
        self.claims = 0
        self.feed_clock_ignored = False
        self._dropped = dropped
        # An empty name gives a temporary file, which is gone even if the process is killed.
        self._db = sqlite3.connect("")
        self._db.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA cache_size = -16000; PRAGMA temp_store = FILE;"
            f"CREATE TABLE position ({', '.join(Position._fields)})"
        )
        try:
            marks = ", ".join("?" * len(Position._fields))
            self._db.executemany(f"INSERT INTO position VALUES ({marks})", map(_stored, positions))
            self._drop_rollovers()
            self._set_stale_aside()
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

    def has_sightings(self) -> bool:
        return self._count("heard != ''") > 0

    def duties(self) -> Iterator[Duty]:
        columns = "vehicle_id, operator, line_id, trip_id"
        query = f"SELECT {columns}, count(*) FROM position GROUP BY {columns} ORDER BY {columns}"
        return map(Duty._make, self._db.execute(query))

    def live_minutes(self) -> Iterator[tuple[int, str]]:
        """In order of time: each minute and vehicle with a fix that was fresh when recorded."""
        return self._db.execute(
            f"SELECT time / 60, vehicle_id FROM position WHERE {_HAS_FIX} AND {_FRESH}"
            " GROUP BY 1, 2 ORDER BY 1, 2"
        )

    def minutes(self) -> Iterator[tuple[int, Iterator[Position]]]:
        """Each minute's positions, by vehicle and operator."""
        rows = self._db.execute("SELECT * FROM position ORDER BY time / 60, vehicle_id, operator")
        return groupby(map(_restored, rows), lambda position: position.time // 60)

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

    def _set_stale_aside(self) -> None:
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
        if lasts_s <= _STALE_S:  # One snapshot: each bus's last known place is all that there is.
            return
        self._db.execute(
            f"CREATE TABLE live AS SELECT DISTINCT time / 60 AS minute FROM position WHERE {_FRESH}"
        )
        self.claims = self._db.execute(
            "INSERT INTO position (vehicle_id, time, trip_id, line_id, operator, feed_time)"
            " SELECT DISTINCT vehicle_id, feed_time, trip_id, line_id, operator, feed_time"
            f" FROM position WHERE NOT {_FRESH} AND trip_id != '' AND feed_time / 60 IN live"
        ).rowcount
        self._drop(Drop.STALE, f"NOT {_FRESH} AND time / 60 NOT IN live")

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
    return *position[:-2], " ".join(position.heard), position.feed_time


def _restored(row: tuple[Any, ...]) -> Position:
    heard = row[-2]
    return Position._make(row if heard is None else (*row[:-2], tuple(heard.split()), row[-1]))
