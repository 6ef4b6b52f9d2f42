"""Cut a real timetable down to what a given fleet can run, so that no absence is an accident."""

from collections import defaultdict

import numpy as np
from msgspec.structs import replace

from busproof.wire.timetable import TIME_S_MAX, Day, Timetable, Trip
from busproof_tools.errors import UnusableInput
from busproof_tools.sim.courses import Courses, schedule_of
from busproof_tools.sim.dispatch import OVERHANG_S, Departures, Pool
from busproof_tools.sim.network import Network, lines_by_headway
from busproof_tools.sim.scenario import Scenario

_MORNING_S = 8 * 3600
_DAYS_SEARCHED = 14
_THINNINGS = 12
_NOTHING_RUNS = "no trip that a bus could drive on time runs in the simulated minutes"


def fit(
    scenario: Scenario, timetable: Timetable, in_service: int, rng: np.random.Generator
) -> Network:
    """Whole lines, for as long as vehicles are left; or every few trips, if no line fits whole."""
    if scenario.minutes is None:
        raise ValueError("a real timetable needs a number of minutes")
    timetable = _only(timetable, _drivable(timetable), timetable.days)
    start = (_morning(timetable) if scenario.start is None else scenario.start) // 60 * 60
    end = start + scenario.minutes * 60
    days = [day for day in timetable.days if start - TIME_S_MAX < day.start < end]
    services = {service for day in days for service in day.services}
    timetable = _only(timetable, [t for t in timetable.trips if t.service in services], days)
    for _ in range(_THINNINGS):
        needs = _needs(timetable, start, end + OVERHANG_S)
        if not needs:
            raise UnusableInput(_NOTHING_RUNS)
        taken, left = set(), in_service
        for line in rng.permutation(sorted(needs)).tolist():
            if needs[line] <= left:
                taken.add(line)
                left -= needs[line]
        if taken:
            trips = [t for t in timetable.trips if timetable.patterns[t.pattern].line in taken]
            fleet = [needs[line] for line in sorted(taken)]
            fitted = _only(timetable, trips, days)
            spare = sorted(lines_by_headway(fitted), key=fleet.__getitem__)
            shuttle = spare[0] if len(spare) > 1 else None
            return Network(fitted, scenario.timezone, "", start, fleet, shuttle=shuttle)
        timetable = _only(timetable, _thinned(timetable), days)
    raise UnusableInput(f"{in_service} vehicles are too few for any line of the timetable")


def _drivable(timetable: Timetable) -> list[Trip]:
    keys = {(trip.pattern, trip.timing) for trip in timetable.trips}
    kept = {k for k in keys if schedule_of(timetable.patterns[k[0]], timetable.timings[k[1]])}
    return [trip for trip in timetable.trips if (trip.pattern, trip.timing) in kept]


def _morning(timetable: Timetable) -> int:
    """The departure nearest to eight o'clock, on the busiest of the first days."""
    starts: dict[int, list[int]] = defaultdict(list)
    for trip in timetable.trips:
        windows = (range(w.start_s, w.end_s, w.headway_s) for w in trip.frequencies)
        starts[trip.service] += [s for window in windows for s in window] or [trip.start_s]
    days = [day for day in timetable.days if any(starts[service] for service in day.services)]
    if not days:
        raise UnusableInput(_NOTHING_RUNS)
    day = max(days[:_DAYS_SEARCHED], key=lambda day: sum(len(starts[s]) for s in day.services))
    times = (time for service in day.services for time in starts[service])
    return day.start + min(times, key=lambda time: abs(time - _MORNING_S))


def _needs(timetable: Timetable, start: int, end: int) -> dict[int, int]:
    """For each line that runs in this span, the vehicles that it takes."""
    if not timetable.trips:
        return {}
    courses = Courses(timetable)
    pools: dict[int, Pool] = defaultdict(lambda: Pool(courses))
    departures = Departures(timetable, courses).between(start, end, under_way=True)
    for departure in departures:
        pools[departure.line].assign(departure)
    return {line: len(pool) for line, pool in pools.items()}


def _thinned(timetable: Timetable) -> list[Trip]:
    """Half the service."""
    trips, counts = [], [0] * len(timetable.lines)
    for trip in sorted(timetable.trips, key=lambda trip: (trip.service, trip.start_s)):
        line = timetable.patterns[trip.pattern].line
        windows = tuple(
            replace(window, headway_s=min(2 * window.headway_s, 86_400))
            for window in trip.frequencies
        )
        counts[line] += not windows
        if windows or counts[line] % 2:
            trips.append(replace(trip, frequencies=windows))
    return trips


def _only(timetable: Timetable, trips: list[Trip], days: list[Day]) -> Timetable:
    """The timetable of these trips and days, without what they do not use."""
    patterns = _renumbered({trip.pattern for trip in trips})
    timings = _renumbered({trip.timing for trip in trips})
    lines = _renumbered({timetable.patterns[pattern].line for pattern in patterns})
    kept = [timetable.patterns[pattern] for pattern in patterns]
    return Timetable(
        [timetable.lines[line] for line in lines],
        [replace(pattern, line=lines[pattern.line]) for pattern in kept],
        [timetable.timings[timing] for timing in timings],
        [replace(t, pattern=patterns[t.pattern], timing=timings[t.timing]) for t in trips],
        days,
    )


def _renumbered(used: set[int]) -> dict[int, int]:
    return {old: new for new, old in enumerate(sorted(used))}
