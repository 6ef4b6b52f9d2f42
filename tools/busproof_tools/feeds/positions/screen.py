"""Withhold the fixes that only a vehicle's earlier rows show to be worthless.

The audit and the bridge both pass their rows through here. A row that loses its fix still claims
its trip, so that the trip does not look missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from busproof_tools.feeds.positions.model import Drop, Position, distance_m

STALE_S = 90  # The GTFS-realtime best practice for a vehicle position.
_REACH_M_S = 33
_ERROR_M = 100
_VEHICLES_MAX = 200_000


@dataclass
class _Seen:
    latest: Position | None = None  # The last row with a place, and the last whose fix was kept.
    kept: Position | None = None
    is_shared: bool = False  # Its id has been seen to stand for more than one bus.


class Screen:
    def __init__(self) -> None:
        self._seen: dict[tuple[str, str], _Seen] = {}

    def passed(self, rows: Sequence[Position]) -> list[Position]:
        """`rows` are those of one id in one snapshot, by time. Snapshots come in order."""
        name = rows[0].vehicle_id, rows[0].operator
        if name not in self._seen and len(self._seen) >= _VEHICLES_MAX:
            del self._seen[next(iter(self._seen))]
        seen = self._seen.setdefault(name, _Seen())
        fixes = [row for row in rows if row.has_fix]
        if rows[0].feed_time and not all(within_reach(a, b) for a, b in pairwise(fixes)):
            seen.is_shared = True
            # A report names one trip, so the buses take turns by the minute to claim theirs.
            turn = sorted(rows, key=lambda row: (row.trip_id, row.line_id))
            claim = turn[rows[0].feed_time // 60 % len(turn)]
            return [
                claim._replace(time=row.time).unplaced(Drop(row.withheld or Drop.SHARED_ID))
                for row in rows
            ]
        return [_judged(row, seen) if row.has_fix else row for row in rows]


def _judged(row: Position, seen: _Seen) -> Position:
    latest, seen.latest = seen.latest, row
    if row.borrows_time and latest and distance_m(latest, row) == 0:
        return (
            row if seen.kept and row.time == seen.kept.time else row.unplaced(Drop.UNTIMED_REPEAT)
        )
    if row.borrows_id or seen.is_shared:
        has_jumped = seen.kept is not None and not within_reach(seen.kept, row)
        seen.is_shared |= has_jumped
        # Only a trip's id can tell which of the buses the later fixes are of.
        if has_jumped or (seen.is_shared and not row.trip_id):
            return row.unplaced(Drop.SHARED_ID)
    seen.kept = row
    return row


def within_reach(a: Position, b: Position) -> bool:
    """Whether one bus could have made both fixes."""
    return distance_m(a, b) <= _ERROR_M + _REACH_M_S * abs(a.time - b.time)


def standing_claim(row: Position) -> Position | None:
    """A bus whose fix is frozen goes on naming its trip, as of the time of the snapshot."""
    if row.feed_time is None or row.feed_time - row.time <= STALE_S or not row.trip_id:
        return None
    return row.unplaced(Drop.NO_FIX)._replace(time=row.feed_time, heard=None)
