"""One service day: what was promised, and what has been seen of it."""

import struct
from collections import deque
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from busproof.arithmetic import dates
from busproof.arithmetic.columns import Ints, first_of_each, ints, matches, totals
from busproof.city.network import Network
from busproof.wire.timetable import TIME_S_MAX

_TRIP_BITS = 18
SEVERAL = -1
_Number = TypeVar("_Number", int, Ints)

CLAIM_LEAD_S = 1800  # A trip id is believed from this long before its start: a long layover.
CLAIM_TAIL_S = 3600  # And until this long after its end. Later, it was left on by mistake.

# Kinds of vehicle-minutes that put a line's headways and distance in doubt.
(
    UNTRACKED,  # It named the line, and had no fix or could not be followed along it.
    STRAY,  # It drove near the line, and was followed along no other.
) = range(2)
_BUCKET_S = 300  # Doubts are dated no finer, to save memory.
_UNMATCHED_RUNS = 128  # Kept for each course. Older ones can stand for no trip that is left.
_SPAN = struct.Struct("<qq")  # A large city has 100,000 a day, which as tuples would take 12 MB.


class UnmatchedRun(NamedTuple):
    """When it began, and the trips that it could have been, best first."""

    start: int
    trips: list[int]


def day_and_trip(departure: _Number) -> tuple[_Number, _Number]:
    """A departure is one number for a service day's position and a trip's."""
    return departure >> _TRIP_BITS, departure & (1 << _TRIP_BITS) - 1


def _first_twins(network: Network, running: Ints) -> Ints:
    """For each trip, the first with its line, stops, times and start. An owed one comes first."""
    start_s = network.trip_start_s[running]
    windows: dict[object, int] = {}
    for row in np.flatnonzero(start_s < 0).tolist():
        start_s[row] = windows.setdefault(network.frequencies[int(running[row])], -1 - len(windows))
    calls = network.calls[network.trip_pattern[running]]
    traits = np.stack((network.trip_times[running], calls, start_s))
    order = np.lexsort((-network.trip_owed[running], *traits))
    is_first = np.ones(len(order), np.bool_)
    is_first[1:] = np.diff(traits[:, order]).any(axis=0)
    first = np.empty_like(running)
    first[order] = running[order[is_first]][np.cumsum(is_first) - 1]
    return first


class ServiceDay:
    """The columns go by trip, whether or not that trip runs today; `timed` lists those that do.

    `timed` and `by_headway` hold only what is owed, and one trip for each set of twins.
    """

    def __init__(self, network: Network, position: int) -> None:
        day, trips = network.days[position], len(network.trip_key)
        self.position, self.date, self.start = position, day.date, day.start
        self._network = network
        running = np.flatnonzero(np.isin(network.trip_service, day.services))
        self.running = running.astype(np.int32)
        self.stands_for = _first_twins(network, running).astype(np.int32)
        self.named_as: dict[int, int] = {}  # The twin by whose id a bus named the trip.
        running = running[self.stands_for == running]
        by_clock, owed = network.trip_start_s[running] >= 0, network.trip_owed[running] > 0
        self.unowed = running[by_clock & ~owed]
        self.by_headway: list[int] = running[~by_clock & owed].tolist()
        timed = running[by_clock & owed]
        ends = self.start + network.trip_start_s[timed] + network.trip_duration_s[timed]
        order = np.argsort(ends, kind="stable")
        self.timed, self.timed_end = timed[order], ends[order]
        self.timed_start = self.start + network.trip_start_s[self.timed]
        self.timed_course = network.course[network.trip_pattern[self.timed]].astype(np.int16)
        self._longest_s = int(network.trip_duration_s[timed].max(initial=0))
        self._list_windows(network)
        self._span_lines(network)
        self._index_ids(network)

        self.claimed_by = np.zeros(trips, np.int32)  # A device, 0 or SEVERAL.
        self.served_by = np.zeros(trips, np.int32)
        self.in_doubt = np.zeros(trips, np.bool_)  # Another trip took a run that fits it better.
        self.unmatched: dict[int, deque[UnmatchedRun]] = {}  # By course.
        self.named_unseen: deque[int] = deque()  # Trips past their time, waiting for their bus.
        self.delivered_m = np.zeros(len(network.lines), np.int64)
        self._departures: dict[int, bytearray] = {}  # By course, rows of _SPAN.
        buckets = self._bucket(self.end) + 1
        self._doubt = np.zeros((buckets, STRAY + 1, len(network.lines)), np.int32)
        self.trips_judged = 0
        self.lines_judged = 0

    @cached_property
    def headway_courses(self) -> frozenset[int]:
        network = self._network
        return frozenset(network.course[network.trip_pattern[ints(self.by_headway)]].tolist())

    def add_departure(self, course: int, earliest: int, latest: int) -> None:
        """A bus left its terminal at some time between these two."""
        self._departures.setdefault(course, bytearray()).extend(_SPAN.pack(earliest, latest))

    def departures(self, course: int) -> list[tuple[int, int]]:
        return sorted(_SPAN.iter_unpack(self._departures.get(course, b"")))

    def _list_windows(self, network: Network) -> None:
        """A column for each frequency: its trip, start, end and headway."""
        rows = [
            (trip, window.start_s, window.end_s, window.headway_s)
            for trip in self.by_headway
            for window in network.frequencies[trip]
        ]
        self._windows = ints(rows).reshape(-1, 4).T.copy()

    def _index_ids(self, network: Network) -> None:
        """The timed trips whose id no other of the day has, in the order of their keys."""
        trip = self.running[network.trip_start_s[self.running] >= 0]
        trip = trip[np.argsort(network.trip_key[trip], kind="stable")]
        first = first_of_each(network.trip_key[trip])
        self._sole_trip = trip[first & np.roll(first, -1)]
        self._sole_key = network.trip_key[self._sole_trip]

    def _span_lines(self, network: Network) -> None:
        """Each line's first departure and last arrival; a line that rests has them reversed."""
        self.line_start = np.full(len(network.lines), self.start + 2 * TIME_S_MAX, np.int64)
        self.line_end = np.full(len(network.lines), self.start, np.int64)
        trip, first_s, last_s, _ = self._windows
        last_s = last_s + network.trip_duration_s[trip]
        lines = network.trip_line[np.append(self.timed, trip)]
        np.minimum.at(self.line_start, lines, np.append(self.timed_start, self.start + first_s))
        np.maximum.at(self.line_end, lines, np.append(self.timed_end, self.start + last_s))
        self.end = int(self.line_end.max(initial=self.start)) + CLAIM_TAIL_S

    def departure(self, trip: _Number) -> _Number:
        return self.position << _TRIP_BITS | trip

    @property
    def number(self) -> int:
        """The date in days since 1970-01-01, or -1 if there is no such date."""
        try:
            return dates.number_of(self.date)
        except ValueError:
            return -1

    def trip_id(self, trip: int) -> str:
        return self._network.trip_id(self.named_as.get(trip, trip))

    def runs_by_headway(self, course: int, time: int) -> bool:
        """Whether a bus that set off at this time may have been keeping a headway."""
        network, (trip, start_s, end_s, _) = self._network, self._windows
        now = (start_s - CLAIM_LEAD_S <= time - self.start) & (
            time - self.start <= end_s + CLAIM_LEAD_S
        )
        return bool((network.course[network.trip_pattern[trip[now]]] == course).any())

    def trips_named(self, trip_key: Ints) -> tuple[Ints, Ints]:
        """Pairs (row, trip) for the keys that name just one of the day's departures."""
        row, entry = matches(self._sole_key, trip_key)
        return row, ints(self._sole_trip[entry])

    def trips_between(self, course: int, ends_from: int, starts_by: int) -> Ints:
        """The course's timed trips that end and start within these bounds."""
        first, end = self.timed_end.searchsorted(
            (ends_from, starts_by + self._longest_s + 1)
        ).tolist()
        rows = (self.timed_course[first:end] == course).nonzero()[0] + first
        return ints(self.timed[rows[self.timed_start[rows] <= starts_by]])

    def buses_due_percent(self, time: int) -> Ints:
        """By line, a hundred for each bus that the timetable has on the road."""
        network, lines = self._network, len(self.line_start)
        if not self.start <= time < self.end:
            return np.zeros(lines, np.int64)
        rows = slice(*self.timed_end.searchsorted((time, time + self._longest_s), "right"))
        timed = self.timed_course[rows][self.timed_start[rows] <= time] // 2
        (trip, start_s, end_s, headway_s), now_s = self._windows, time - self.start
        span_s = np.minimum(now_s, end_s) - np.maximum(
            start_s, now_s - network.trip_duration_s[trip]
        )
        by_headway = totals(
            network.trip_line[trip], np.maximum(span_s, 0) * 100 // headway_s, lines
        )
        return ints(100 * np.bincount(timed, minlength=lines) + by_headway)

    def add_unmatched(self, course: int, run: UnmatchedRun) -> None:
        self.unmatched.setdefault(course, deque(maxlen=_UNMATCHED_RUNS)).append(run)

    def start_of(self, trip: int) -> int:
        return self.start + int(self._network.trip_start_s[trip])

    def end_of(self, trip: int) -> int:
        return self.start_of(trip) + int(self._network.trip_duration_s[trip])

    def is_past(self, trip: int) -> bool:
        """Whether the trip's deadline has been dealt with."""
        return self.trips_judged > 0 and self.end_of(trip) <= self.timed_end[self.trips_judged - 1]

    def add_doubt(self, kind: int, lines: Ints, time: int) -> None:
        """One vehicle-minute for each entry of `lines`."""
        if len(lines) and 0 <= (bucket := self._bucket(time)) < len(self._doubt):
            self._doubt[bucket, kind] += np.bincount(lines, minlength=self._doubt.shape[2])

    def doubt_minutes(self, kind: int, line: int, start: int, end: int) -> int:
        first, last = max(self._bucket(start), 0), max(self._bucket(end), 0)
        return int(self._doubt[first : last + 1, kind, line].sum())

    def _bucket(self, time: int) -> int:
        return (time - self.start + CLAIM_LEAD_S) // _BUCKET_S
