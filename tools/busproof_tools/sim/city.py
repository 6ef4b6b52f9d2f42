"""The generated city: its lines, and a timetable that keeps a given fleet busy day and night."""

import math
from datetime import UTC, datetime

import numpy as np

from busproof.arithmetic import geo
from busproof.wire.timetable import (
    COUNTS_MAX,
    Day,
    Frequency,
    Line,
    Pattern,
    Stop,
    Timetable,
    Timing,
    Trip,
)
from busproof_tools.sim.network import Network
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.streets import BLOCK_M, Route, Streets, corner_name

_DAY_S = 86_400
_TIMEZONE, _UTC_OFFSET_S = "America/Bahia", -3 * 3600
_START = 1_772_449_200  # Monday 2026-03-02, 08:00 there.
_RIO_VEHICLES = 4500
_LINES_MAX = 1400  # More would pass the back-end's limit on the size of a network.
_SPEED_M_S = 5.5  # Stops included.
_LAYOVER_S = 150
_TRIP_S_MAX = 4 * 3600  # So long after midnight, a trip of the day before may be under way.
_TIMEPOINT_EVERY = 3
_SHUTTLE_BLOCKS, _SHUTTLE_TRIP_S, _SHUTTLE_HEADWAY_S = 6, 300, 420
_OPERATORS = ("Aurora", "Litoral", "Serrana", "Central", "Planalto", "Ribeira", "Sertão", "Vale")
# A headway that divides the day lets each day's service run on into the next.
_HEADWAYS_S = [s for s in range(60, _DAY_S + 1) if _DAY_S % s == 0]


def generate(scenario: Scenario, in_service: int, rng: np.random.Generator) -> Network:
    """A city whose trips take exactly `in_service` vehicles."""
    start = (_START if scenario.start is None else scenario.start) // 60 * 60
    growth = min(in_service / _RIO_VEHICLES, 1) ** 0.5
    trip_s = 60 * (scenario.trip_minutes or round(12 + 50 * growth))
    has_shuttle = in_service >= 12
    regular = in_service - has_shuttle
    lines = min(max(round(regular / (3.5 + 7.5 * growth)), 1), _LINES_MAX)
    blocks = max(round(trip_s * _SPEED_M_S / BLOCK_M), 3)
    radius = blocks * 0.6 * max(in_service / _RIO_VEHICLES, 1) ** 0.5
    streets = Streets(math.ceil(radius), 6 + regular // 22, rng)
    builder = _Builder(streets, 3 if lines < 700 else 1, min(3 + lines // 80, len(_OPERATORS)))

    fleet = [regular // lines + (line < regular % lines) for line in range(lines)]
    line_only = set()
    for line, vehicles in enumerate(fleet):
        length = round(blocks * rng.uniform(0.75, 1.25))
        route = streets.ring(length) if line % 12 == 6 else streets.route(length)
        # Past the limit on trips, only a headway can describe a line.
        full = len(builder.timetable.trips) > COUNTS_MAX["trips"] * 0.9
        builder.add_line(route, vehicles, timed=line % 5 not in (2, 4) and not full, rng=rng)
        if line % 10 in (3, 4):
            line_only.add(line)
    midnight = start - (start + _UTC_OFFSET_S) % _DAY_S
    if has_shuttle:
        builder.add_shuttle(streets.ring(_SHUTTLE_BLOCKS), start - midnight + 180)
        fleet.append(1)
    builder.timetable.days.extend(_days(midnight, start, scenario.minutes))
    shuttle = lines if has_shuttle else None
    return Network(
        builder.timetable, _TIMEZONE, "Porto Modelo", start, fleet, frozenset(line_only), shuttle
    )


class _Builder:
    def __init__(self, streets: Streets, points_per_block: int, operators: int) -> None:
        self.timetable = Timetable()
        self._streets = streets
        self._points_per_block = points_per_block
        self._operators = _OPERATORS[:operators]

    def add_line(
        self, route: Route, vehicles: int, *, timed: bool, rng: np.random.Generator
    ) -> None:
        patterns = self._add_patterns(route)
        length_m = self.timetable.patterns[patterns[0]].stops[-1].along_dm / 10
        round_s = len(patterns) * (length_m / _SPEED_M_S + _LAYOVER_S)
        headway_s = next(s for s in _HEADWAYS_S if s * vehicles >= round_s)
        turn_s = headway_s * vehicles // len(patterns)
        first_s = int(rng.integers(headway_s))
        for direction, pattern in enumerate(patterns):
            timing = self._add_timing(pattern, turn_s - _LAYOVER_S)
            from_s = (first_s + direction * turn_s) % headway_s
            if timed:
                for start_s in range(from_s, _DAY_S, headway_s):
                    self._add_trip(pattern, timing, start_s)
            else:
                window = Frequency(from_s, from_s + _DAY_S - headway_s + 1, headway_s)
                self._add_frequency(pattern, timing, window)

    def add_shuttle(self, ring: Route, first_s: int) -> None:
        """Its whole day lies within the first 22 minutes, so that a short run can judge it."""
        (pattern,) = self._add_patterns(ring)
        window = Frequency(first_s, first_s + 3 * _SHUTTLE_HEADWAY_S, _SHUTTLE_HEADWAY_S)
        self._add_frequency(pattern, self._add_timing(pattern, _SHUTTLE_TRIP_S), window)

    def _add_patterns(self, route: Route) -> list[int]:
        lines, patterns = self.timetable.lines, self.timetable.patterns
        line, name = len(lines), str(101 + len(lines))
        first, last = corner_name(route.corners[0]), corner_name(route.corners[-1])
        long_name = f"{first} circular" if route.is_ring else f"{first} - {last}"
        lines.append(Line(name, name, long_name, self._operators[line % len(self._operators)]))
        ways = [route] if route.is_ring else [route, Route(route.corners[::-1])]
        for direction, way in enumerate(ways):
            lat_e5, lon_e5 = self._streets.shape(way, self._points_per_block)
            columns = np.stack((lat_e5, lon_e5, geo.along_dm(lat_e5, lon_e5)), 1)
            at_corners = zip(way.corners, columns[:: self._points_per_block].tolist(), strict=True)
            stops = [
                Stop(f"{x}_{y}", corner_name((x, y)), sequence, *place)
                for sequence, ((x, y), place) in enumerate(at_corners, 1)
            ]
            steps = np.diff(lat_e5, prepend=0).tolist(), np.diff(lon_e5, prepend=0).tolist()
            shape_id = f"{name}{'AB'[direction]}"
            patterns.append(Pattern(line, shape_id, True, direction, stops[-1].name, *steps, stops))
        return list(range(len(patterns) - len(ways), len(patterns)))

    def _add_timing(self, pattern: int, trip_s: int) -> int:
        stops = self.timetable.patterns[pattern].stops
        times = [stop.along_dm * trip_s // stops[-1].along_dm for stop in stops]
        timepoints = [*range(0, len(stops) - 1, _TIMEPOINT_EVERY), len(stops) - 1]
        self.timetable.timings.append(Timing(times, times, timepoints))
        return len(self.timetable.timings) - 1

    def _add_trip(self, pattern: int, timing: int, start_s: int) -> None:
        clock = f"{start_s // 3600:02}{start_s // 60 % 60:02}"
        name = f"{self.timetable.patterns[pattern].shape_id}-{clock}"
        self.timetable.trips.append(Trip(name, pattern, timing, 0, start_s))

    def _add_frequency(self, pattern: int, timing: int, window: Frequency) -> None:
        name = self.timetable.patterns[pattern].shape_id
        self.timetable.trips.append(Trip(name, pattern, timing, 0, 0, (window,)))


def _days(midnight: int, start: int, minutes: int | None) -> list[Day]:
    first = midnight - _DAY_S * (start - midnight < _TRIP_S_MAX)
    end = first + COUNTS_MAX["days"] * _DAY_S if minutes is None else start + minutes * 60
    return [
        Day(datetime.fromtimestamp(day + _UTC_OFFSET_S, UTC).date().isoformat(), day, [0])
        for day in range(first, end, _DAY_S)
    ]
