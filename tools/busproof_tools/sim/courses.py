"""How a bus that keeps to its timetable drives each trip: where it is at each second."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, ints
from busproof.wire.timetable import Pattern, Timetable, Timing
from busproof_tools.sim.plane import Floats, Places, Plane

_SPEED_MAX_M_S = 24.0
_UNTIMED_SPEED_M_S = 6.0
_DWELL_S = 14.0
_BEHIND_S_MAX = 100.0


@dataclass(frozen=True)
class Schedule:
    """Arrivals and departures in turn: the seconds after the trip's start, and the metres."""

    time_s: Floats
    along_m: Floats


def schedule_of(pattern: Pattern, timing: Timing) -> Schedule | None:
    """None where no bus could keep these times."""
    along_m = np.repeat([stop.along_dm / 10 for stop in pattern.stops], 2)
    promised = np.array([timing.arrival_s, timing.departure_s], np.float64).T.ravel()
    known = np.flatnonzero(promised >= 0)
    if not len(known) or along_m[-1] <= along_m[0]:
        return None
    # Blank times are spread by distance. The slope keeps stops at one place apart.
    steady_s = along_m / _UNTIMED_SPEED_M_S + np.arange(len(along_m)) * 1e-3
    time_s = steady_s + np.interp(steady_s, steady_s[known], promised[known] - steady_s[known])
    travel_s = time_s[2::2] - time_s[1:-1:2]
    dwell_s = time_s[3::2] - time_s[2::2]
    time_s[2:-2:2] -= np.clip(_DWELL_S - dwell_s, 0, np.maximum(travel_s, 0) / 4)[:-1]
    fastest_s = along_m / _SPEED_MAX_M_S + np.arange(len(along_m)) * 1e-3
    driven_s = np.maximum.accumulate(time_s - fastest_s) + fastest_s
    if (driven_s - time_s).max() > _BEHIND_S_MAX:
        return None
    return Schedule(driven_s, along_m)


class Courses:
    """A course is a pattern with a timing. All are laid end to end, for one look-up a fleet."""

    def __init__(self, timetable: Timetable) -> None:
        first = timetable.patterns[0]
        self.plane = Plane(first.lat_steps_e5[0], first.lon_steps_e5[0])
        self.paths: list[Places] = []
        alongs, offsets_m = [], [0.0]
        for pattern in timetable.patterns:
            points = pattern.points()
            self.paths.append(self.plane.places(*points))
            alongs.append(geo.along_dm(*points) / 10 + offsets_m[-1])
            offsets_m.append(alongs[-1][-1] + 1)
        self._along_m, self._points = np.concatenate(alongs), np.concatenate(self.paths)

        self.numbers: dict[tuple[int, int], int] = {}
        times: list[Floats] = []
        distances, zeros_s = [], [0.0]
        for key in dict.fromkeys((trip.pattern, trip.timing) for trip in timetable.trips):
            if schedule := schedule_of(timetable.patterns[key[0]], timetable.timings[key[1]]):
                self.numbers[key] = len(times)
                zeros_s[-1] -= min(schedule.time_s[0], 0)
                times.append(schedule.time_s + zeros_s[-1])
                distances.append(schedule.along_m + offsets_m[key[0]])
                zeros_s.append(times[-1][-1] + 1)
        self._zero_s = np.array(zeros_s[:-1])
        self._first_s = np.array([time_s[0] for time_s in times])
        self._last_s = np.array([time_s[-1] for time_s in times])
        self._time_s = np.concatenate([[-1.0], *times])
        self._time_along_m = np.concatenate([[0.0], *distances])

        every = ints(range(len(times)))
        self.duration_s: list[float] = (self._last_s - self._zero_s).tolist()
        self.origin: list[complex] = self.at(every, np.array(-np.inf)).tolist()
        self.terminus: list[complex] = self.at(every, np.array(np.inf)).tolist()

    def at(self, course: Ints, elapsed_s: Floats) -> Places:
        """Where each course has a bus that long after its start; before and after, at its ends."""
        time_s = self._zero_s[course] + elapsed_s
        time_s = np.clip(time_s, self._first_s[course], self._last_s[course])
        along_m = np.interp(time_s, self._time_s, self._time_along_m)
        return np.asarray(np.interp(along_m, self._along_m, self._points), np.complex128)
