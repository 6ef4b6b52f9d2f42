"""What a GTFS trip promises: whether it must run, and whether its times and path bind it."""

from collections.abc import Sequence
from typing import NamedTuple

from busproof_tools.feeds.timetables.builder import Calls
from busproof_tools.feeds.timetables.tables import (
    BLANK,
    BY_PHONE,
    NEVER,
    REGULAR,
    Tables,
    TripRows,
)


class Promise(NamedTuple):
    calls: Calls
    owed: bool
    keeps_to_shape: bool


def promise_of(trip: TripRows, columns: Sequence[Sequence[int]], tables: Tables) -> Promise:
    """`columns` holds each stop's arrival, departure, timepoint, pickup and drop-off."""
    arrival_s, departure_s, timepoints, pickups, drop_offs = columns
    last = len(pickups) - 1
    # It is owed if somebody can board without asking, and get off further on.
    boards = pickups.index(REGULAR) if REGULAR in pickups else last
    owed = any(way != NEVER for way in drop_offs[boards + 1 :])
    owed = owed and trip.route_id not in tables.on_demand_lines
    # Feeds mean both things by a blank among values, so it is no sure promise.
    blank = not tables.marks_timepoints
    promised = [
        owed and (blank if timepoint == BLANK else timepoint) and REGULAR in access
        for timepoint, *access in zip(timepoints, pickups, drop_offs, strict=True)
    ]
    # No bus waits at its last stop, whatever the feed says of it.
    set_down_only = tuple(stop for stop in range(last) if pickups[stop] != REGULAR)
    if trip.bookable_s:
        arrival_s = _within_windows(arrival_s, departure_s, trip.bookable_s)
    is_booked = any(
        BY_PHONE in access and REGULAR not in access
        for access in zip(pickups, drop_offs, strict=True)
    )
    calls = Calls(arrival_s, departure_s, promised, set_down_only)
    return Promise(calls, owed, owed and not (is_booked or trip.bookable_s))


def on_demand_calls(stops: int, bookable_s: tuple[int, int]) -> Calls:
    blanks = [BLANK] * stops
    return Calls(_within_windows(blanks, blanks, bookable_s), blanks, [False] * stops)


def _within_windows(
    arrival_s: Sequence[int], departure_s: Sequence[int], bookable_s: tuple[int, int]
) -> list[int]:
    """Ends that have no time take the windows', which tell when a bus may name the trip."""
    known_s = [time_s for time_s in (*arrival_s, *departure_s, *bookable_s) if time_s >= 0]
    times_s = list(arrival_s)
    for end, time_s in (0, min(known_s)), (-1, max(known_s)):
        if max(arrival_s[end], departure_s[end]) < 0:
            times_s[end] = time_s
    return times_s
