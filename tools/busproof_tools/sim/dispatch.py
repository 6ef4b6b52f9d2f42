"""Which vehicle runs which trip."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import ints
from busproof.wire.timetable import TIME_S_MAX, Timetable, Trip
from busproof_tools.sim.courses import Courses

EMPTY_SPEED_M_S = 7.0
EMPTY_RUN_S_MAX = 3000
OVERHANG_S = 180  # A vehicle is already waiting for a trip that starts this soon after a run.
_TURN_S = 100  # The least time between two trips, in which an ordinary delay is made up.


class Departure(NamedTuple):
    """`rank` counts the departures of a frequency's window."""

    time: int
    trip: int
    line: int
    course: int
    headway_s: int  # 0: the trip has its own times.
    rank: int


class Departures:
    def __init__(self, timetable: Timetable, courses: Courses) -> None:
        self._days = timetable.days
        rows = []
        for position, trip in enumerate(timetable.trips):
            course = courses.numbers.get((trip.pattern, trip.timing))
            if course is not None:
                about = position, timetable.patterns[trip.pattern].line, course
                end = trip.service, round(courses.duration_s[course])
                rows += [(time, *about, *more, *end) for time, *more in _starts(trip)]
        table = ints(rows).reshape(-1, 8)
        self._table, self._service, self._duration_s = table[:, :6], table[:, 6], table[:, 7]

    def between(self, start: int, end: int, *, under_way: bool = False) -> list[Departure]:
        """Those from `start` to just before `end`, in order; with those under way, if asked."""
        found: list[Departure] = []
        for day in self._days:
            if start - 2 * TIME_S_MAX < day.start < end:
                time = self._table[:, 0] + day.start
                due = (time + under_way * self._duration_s >= start) & (time < end)
                rows = self._table[due & np.isin(self._service, day.services)]
                rows[:, 0] += day.start
                found += map(Departure._make, rows.tolist())
        return sorted(found)


def _starts(trip: Trip) -> Iterator[tuple[int, int, int]]:
    if not trip.frequencies:
        yield trip.start_s, 0, 0
    for window in trip.frequencies:
        for rank, time in enumerate(range(window.start_s, window.end_s, window.headway_s)):
            yield time, window.headway_s, rank


class Pool:
    """The vehicles of one line, numbered from 0 as they are first needed."""

    def __init__(self, courses: Courses) -> None:
        self._courses = courses
        # By vehicle, the longest idle first: when and where its last trip ends.
        self._free: dict[int, tuple[float, complex]] = {}

    def __len__(self) -> int:
        return len(self._free)

    def assign(self, departure: Departure) -> int:
        """The nearest vehicle that can be there in time, or else a new one."""
        courses, course = self._courses, departure.course
        vehicle, nearest_s = len(self._free), float(EMPTY_RUN_S_MAX)
        for candidate, (since, place) in self._free.items():
            spare_s = departure.time - since - _TURN_S
            if spare_s >= 0:
                empty_s = abs(place - courses.origin[course]) / EMPTY_SPEED_M_S
                if empty_s <= spare_s and empty_s < nearest_s:
                    vehicle, nearest_s = candidate, empty_s
        self._free.pop(vehicle, None)
        self._free[vehicle] = departure.time + courses.duration_s[course], courses.terminus[course]
        return vehicle
