"""Gather trips into a timetable that shares its patterns and timings."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from busproof.arithmetic.columns import ints
from busproof.wire import timetable as wire
from busproof_tools.feeds.timetables.fit import FIT_M_MAX, Points, fit_stops, simplified

ID_LENGTH_MAX = 120
NAME_LENGTH_MAX = 200
_DAY_S = 86_400
_EXAMPLES_MAX = 5


class BrokenTrip(Exception):
    """Why one trip cannot be used."""


@dataclass
class LoadedTimetable:
    """`skipped` names each trip or row left out; `notes` say what cannot be judged, and why.

    `service_span` is that of the whole feed, whichever days were kept. Unless `times_known`, the
    time zone is a stand-in, and neither times nor absence may be judged. `vouched_span` and
    `version` are the publisher's, from feed_info.txt.
    """

    timetable: wire.Timetable
    timezone: str
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    service_span: tuple[date, date] | None = None
    times_known: bool = True
    agency_names: dict[str, str] = field(default_factory=dict)
    vouched_span: tuple[date, date] = (date.min, date.max)
    version: str = ""


class Place(NamedTuple):
    id: str
    name: str
    lat_e5: int
    lon_e5: int


class Course(NamedTuple):
    """What the trips of one pattern have in common."""

    line: int
    shape_id: str
    direction: int
    headsign: str
    places: tuple[Place, ...]
    sequences: tuple[int, ...]
    keeps_to_shape: bool = True  # False: where it goes depends on the bookings.


class Calls(NamedTuple):
    """For each stop, seconds into the service day (-1: blank), and whether they are promised."""

    arrival_s: Sequence[int]
    departure_s: Sequence[int]
    promised: Sequence[int]
    set_down_only: tuple[int, ...] = ()


class _Path(NamedTuple):
    points: Points
    along_dm: list[int]
    fits: list[bool]
    has_shape: bool
    remarks: list[tuple[str, str]]  # A finding, and the stop or shape that it is about.


class Builder:
    def __init__(self, lines: list[wire.Line], shapes: Mapping[str, Points]) -> None:
        self.timetable = wire.Timetable(lines=lines)
        self._shapes = shapes
        self._simplified: dict[str, Points | None] = {}
        self._paths: dict[tuple[str, tuple[Place, ...]], _Path] = {}
        self._patterns: dict[Course, int] = {}
        self._timings: dict[tuple[tuple[int, ...], ...], int] = {}
        self._findings: dict[str, dict[str, None]] = {}

    def add(
        self,
        trip_id: str,
        course: Course,
        calls: Calls,
        service: int,
        starts_s: Sequence[int] | None = None,
        frequencies: tuple[wire.Frequency, ...] = (),
        *,
        owed: bool = True,
        block: str = "",
    ) -> None:
        """With `starts_s` or `frequencies`, the calls give only the running times."""
        if len(trip_id) > ID_LENGTH_MAX:
            raise BrokenTrip(f"its id is over {ID_LENGTH_MAX} characters long")
        if len(course.places) > wire.STOPS_MAX:
            raise BrokenTrip(f"it has over {wire.STOPS_MAX} stops")
        arrival_s, departure_s, wrapped = _in_order(calls, course.sequences)
        start_s = next(time_s for time_s in arrival_s if time_s >= 0)
        if starts_s is None:
            starts_s = [start_s]
        else:  # A frequency's start is a departure, so a wait at the first stop is cut.
            first = arrival_s.index(start_s)
            start_s = arrival_s[first] = departure_s[first]
        if max([*starts_s, 0]) + max(departure_s) - start_s > wire.TIME_S_MAX:
            raise BrokenTrip("it runs past hour 48 of its service day")
        pattern = self._pattern(course)
        offsets = [
            tuple([time_s - start_s if time_s >= 0 else -1 for time_s in times_s])
            for times_s in (arrival_s, departure_s)
        ]
        timepoints = tuple(
            stop
            for stop, promised in enumerate(calls.promised)
            if promised and arrival_s[stop] >= 0
        )
        trips = self.timetable.trips
        if starts_s:
            unboarded = tuple(stop for stop in calls.set_down_only if stop in timepoints)
            timing = self._timing(*offsets, timepoints, unboarded)
            trips += [
                wire.Trip(trip_id, pattern, timing, service, at_s, (), owed, block)
                for at_s in starts_s
            ]
        if frequencies:
            timing = self._timing(*offsets, (), ())
            trips.append(wire.Trip(trip_id, pattern, timing, service, 0, frequencies, owed, block))
        if wrapped:
            self.remark("Trips whose times restart at midnight were read as running on", trip_id)

    def course_of(self, line: int) -> Course | None:
        return next((course for course in self._patterns if course.line == line), None)

    def remark(self, finding: str, subject: str) -> None:
        self._findings.setdefault(finding, {})[subject] = None

    def notes(self) -> list[str]:
        return [f"{finding}: {listed(list(names))}." for finding, names in self._findings.items()]

    def _timing(self, *columns: tuple[int, ...]) -> int:
        timings = self.timetable.timings
        if self._timings.setdefault(columns, len(timings)) == len(timings):
            arrival_s, departure_s, timepoints = map(list, columns[:3])
            timings.append(wire.Timing(arrival_s, departure_s, timepoints, columns[3]))
        return self._timings[columns]

    def _pattern(self, course: Course) -> int:
        if (known := self._patterns.get(course)) is not None:
            return known
        key = course.shape_id, course.places
        if key not in self._paths:
            self._paths[key] = self._path(*key)
        path = self._paths[key]
        line = self.timetable.lines[course.line]
        for finding, subject in path.remarks:
            self.remark(finding, f"line {line.name or line.id}{subject}")
        calls = zip(course.places, course.sequences, path.along_dm, path.fits, strict=True)
        pattern = wire.Pattern(
            course.line,
            course.shape_id[:NAME_LENGTH_MAX],
            path.has_shape and course.keeps_to_shape,
            course.direction,
            course.headsign[:NAME_LENGTH_MAX],
            np.diff(path.points.lat_e5, prepend=0).tolist(),
            np.diff(path.points.lon_e5, prepend=0).tolist(),
            [
                wire.Stop(place.id, place.name, sequence, place.lat_e5, place.lon_e5, along, fits)
                for place, sequence, along, fits in calls
            ],
        )
        self.timetable.patterns.append(pattern)
        return self._patterns.setdefault(course, len(self._patterns))

    def _path(self, shape_id: str, places: tuple[Place, ...]) -> _Path:
        stops = Points(ints([p.lat_e5 for p in places]), ints([p.lon_e5 for p in places]))
        if shape_id in self._shapes and shape_id not in self._simplified:
            self._simplified[shape_id] = simplified(self._shapes[shape_id])
        shape = self._simplified.get(shape_id)
        if shape is None or not _publishable(shape):
            cause = "is missing or unusable" if shape_id else "is not given"
        elif not (fit := fit_stops(shape, stops)).holds:
            cause = "does not pass the stops in order"
        else:
            findings = {
                f"Times are not judged at stops over {FIT_M_MAX} m from the shape": fit.far,
                "Times are not judged at stops that either of two passes fits": fit.ambiguous,
            }
            remarks = [
                (finding, f" stop {places[stop].id}")
                for finding, flags in findings.items()
                for stop in np.flatnonzero(flags)
            ]
            fits = ~(fit.far | fit.ambiguous)
            return _Path(shape, fit.along_dm.tolist(), fits.tolist(), True, remarks)
        if not _publishable(stops):
            raise BrokenTrip(
                f"its stops span over {wire.PATTERN_M_MAX // 1000} km, or the 180th meridian"
            )
        along_dm = stops.along_dm().tolist()
        if len(places) == 1:
            stops = Points(stops.lat_e5.repeat(2), stops.lon_e5.repeat(2))
        finding = f"Leaving the route is not judged where the shape {cause}"
        remarks = [(finding, f" shape {shape_id}" if shape_id else "")]
        return _Path(stops, along_dm, [True] * len(places), False, remarks)


def _publishable(points: Points) -> bool:
    short = points.along_dm()[-1] <= wire.PATTERN_M_MAX * 10
    return bool(short and np.ptp(points.lon_e5) <= 20_00000)


def _in_order(calls: Calls, sequences: Sequence[int]) -> tuple[list[int], list[int], bool]:
    """Both times of each stop, and whether a clock that restarts at midnight was mended."""
    times_s: list[int] = []
    latest_s = carry_s = 0
    for sequence, arrival_s, departure_s in zip(sequences, *calls[:2], strict=True):
        if arrival_s < 0 or departure_s < 0:
            arrival_s = departure_s = max(arrival_s, departure_s)
        for time_s in (arrival_s, departure_s):
            if time_s >= 0:
                if not carry_s and 0 <= time_s + _DAY_S - latest_s <= 4 * 3600:
                    carry_s = _DAY_S
                time_s += carry_s
                if time_s < latest_s:
                    raise BrokenTrip(f"its times run backwards at stop number {sequence}")
                latest_s = time_s
            times_s.append(time_s)
    if max(times_s) < 0:
        raise BrokenTrip("it has no times")
    return times_s[::2], times_s[1::2], bool(carry_s)


def service_day(day: date, zone: ZoneInfo, services: list[int]) -> wire.Day:
    noon = datetime.combine(day, time(12), zone)
    return wire.Day(day.isoformat(), int(noon.timestamp()) - 12 * 3600, services)


@dataclass(frozen=True)
class DayChoice:
    """The service days that a caller wants. With nothing set, as many as a timetable holds."""

    first: date | None = None
    last: date | None = None
    only: Collection[date] | None = None

    @property
    def is_open(self) -> bool:
        return self == DayChoice()

    def within(self, span: tuple[date, date]) -> list[date]:
        """Of too many days, those from the first bound, or else from yesterday."""
        first = max(span[0], self.first or date.min, date(1970, 1, 3))
        last = min(span[1], self.last or date.max, date(3000, 1, 1))
        if self.only is not None:
            return sorted(day for day in set(self.only) if first <= day <= last)
        count_max = wire.COUNTS_MAX["days"]
        if self.first is None and (last - first).days >= count_max:
            yesterday = datetime.now(UTC).date() - timedelta(1)
            first = max(first, min(yesterday, last - timedelta(count_max - 1)))
        return [first + timedelta(day) for day in range(min((last - first).days + 1, count_max))]


def listed(names: Sequence[str]) -> str:
    more = len(names) - _EXAMPLES_MAX
    return ", ".join(names[:_EXAMPLES_MAX]) + (f" and {more:,} more" if more > 0 else "")
