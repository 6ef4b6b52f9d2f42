"""A hand-made timetable and buses that drive it, in metres and seconds."""

from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate, pairwise
from math import dist

from msgspec.structs import replace

from busproof.arithmetic import geo
from busproof.arithmetic.columns import ints
from busproof.wire import timetable as wire
from busproof.wire.reports import Fix, Report
from tests.harness import MIDNIGHT, Backend, place

EIGHT = MIDNIGHT + 8 * 3600
STRAIGHT = [(0, 0), (6000, 0)]
STOPS_M = (0, 1500, 3000, 4500, 6000)
PACE_M_S = 5  # So the straight line takes 20 minutes, with a stop every five.


def point_on(corners, along_m):
    marks = [0, *accumulate(dist(a, b) for a, b in pairwise(corners))]
    leg = min(bisect_right(marks, along_m), len(corners) - 1)
    share = (along_m - marks[leg - 1]) / (marks[leg] - marks[leg - 1])
    return tuple(a + (b - a) * share for a, b in zip(corners[leg - 1], corners[leg], strict=True))


class Town:
    def __init__(self, days=1):
        self.table = wire.Timetable(
            days=[wire.Day(f"2026-03-{2 + n:02}", MIDNIGHT + n * 86_400, [0]) for n in range(days)]
        )

    def pattern(self, corners=STRAIGHT, stops_m=STOPS_M, line="L", direction=0, has_shape=True):
        ids = [entry.id for entry in self.table.lines]
        if line not in ids:
            self.table.lines.append(wire.Line(line, f"short-{line}", "", "A"))
        lat, lon = zip(*(place(*corner) for corner in corners), strict=True)
        length_dm = int(geo.along_dm(ints(lat), ints(lon))[-1])
        stops = [
            wire.Stop(
                f"s{n}", f"Stop {n}", n + 1, *place(*point_on(corners, m)), min(m * 10, length_dm)
            )
            for n, m in enumerate(stops_m)
        ]
        steps = [[axis[0], *(b - a for a, b in pairwise(axis))] for axis in (lat, lon)]
        row = [*ids, line].index(line)
        self.table.patterns.append(
            wire.Pattern(row, "shape", has_shape, direction, "", *steps, stops)
        )
        return len(self.table.patterns) - 1

    def trip(self, name, start, pattern=0, times_s=None, leaves_s=None, timepoints=None, every=()):
        stops = self.table.patterns[pattern].stops
        times_s = times_s or [round(stop.along_dm / 10 / PACE_M_S) for stop in stops]
        if timepoints is None:
            timepoints = [stop for stop, time in enumerate(times_s) if time >= 0]
        self.table.timings.append(wire.Timing(times_s, leaves_s or times_s, timepoints))
        windows = tuple(wire.Frequency(a - MIDNIGHT, b - MIDNIGHT, h) for a, b, h in every)
        timing = len(self.table.timings) - 1
        self.table.trips.append(wire.Trip(name, pattern, timing, 0, start - MIDNIGHT, windows))

    def amend(self, table, **fields):
        """Change the last of the timetable's lines, timings or trips."""
        rows = getattr(self.table, table)
        rows[-1] = replace(rows[-1], **fields)

    def publish(self, backend, effective_from=None):
        for payload in wire.encode(self.table, "UTC", effective_from):
            result = backend.send(payload)
            assert result.accepted, result

    def open(self, rules=None, buses=3):
        """A back-end with this timetable, and buses numbered from 1."""
        backend = Backend(rules=rules)
        backend.enrol(*(f"bus{n + 1}" for n in range(buses)))
        self.publish(backend)
        return backend


def drive(start, *legs, pace_m_s=PACE_M_S, step_s=10):
    """Fixes (time, east, north) along corners; a bare number among them is a wait in seconds."""
    knots = [(start, *legs[0])]
    for leg in legs[1:]:
        time, *here = knots[-1]
        waits = isinstance(leg, int)
        knots.append((time + leg, *here) if waits else (time + dist(here, leg) / pace_m_s, *leg))
    times = [knot[0] for knot in knots]
    fixes = []
    for time in range(start, int(times[-1]) + step_s + 1, step_s):
        leg = min(bisect_right(times, time), len(knots) - 1)
        share = min((time - times[leg - 1]) / (times[leg] - times[leg - 1]), 1)
        a, b = knots[leg - 1], knots[leg]
        fixes.append((time, a[1] + (b[1] - a[1]) * share, a[2] + (b[2] - a[2]) * share))
    return fixes


def reported(fixes, trip="", line="", bus=1):
    minutes = defaultdict(dict)
    for time, east, north in fixes:
        position = (0, 0) if east is None else place(east, north)
        minutes[time // 60][time % 60] = Fix(time % 60, *position)
    return [
        Report(bus, minute, sorted(seconds.values()), trip, line)
        for minute, seconds in minutes.items()
    ]


def played(backend, *groups, until=None, remarks=None):
    """Play the reports, a bus's later group winning a shared minute, and judge everything."""
    merged = {(report.minute, report.device): report for group in groups for report in group}
    backend.play(merged.values(), until, remarks=remarks)
    backend.wait(3 * 86_400)
    return backend
