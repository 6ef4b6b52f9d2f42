"""From a timetable to a file of witnesses."""

import csv
import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.wire.timetable import Timetable
from busproof_tools.errors import UnusableInput
from busproof_tools.sim.plane import Plane
from busproof_tools.witnesses.coverage import Coverage, Route
from busproof_tools.witnesses.methods import Method, potential_field
from busproof_tools.witnesses.sites import Site

_CURVE_ROWS = 10
_NAME_LENGTH_MAX = 100  # Leaves room in a device's id for a prefix and a number.


@dataclass(frozen=True)
class Plan:
    """`kept` and `chosen` are positions in `sites`. `curve` is the coverage by new witnesses."""

    sites: list[Site]
    kept: list[int]
    chosen: list[int]
    coverage: Coverage
    curve: dict[int, float]
    ceiling_percent: float  # With a witness at every site.


def stops_of(timetable: Timetable) -> list[Site]:
    calls = (stop for pattern in timetable.patterns for stop in pattern.stops)
    return list(dict.fromkeys(Site(s.id, s.lat_e5, s.lon_e5, s.name) for s in calls))


def make_plan(
    timetable: Timetable,
    allowed: Sequence[Site],
    existing: Sequence[Site],
    count: int,
    method: Method,
    range_m: int,
) -> Plan:
    sites, kept = [*existing, *allowed], list(range(len(existing)))
    plane = Plane(*(int(column[0]) for column in timetable.patterns[0].points()))
    places = plane.places(*ints([(site.lat_e5, site.lon_e5) for site in sites]).reshape(-1, 2).T)
    coverage = Coverage(_routes(timetable, plane), places, range_m)
    free = _free(coverage, len(existing))
    if not len(free):
        raise UnusableInput(f"no free site lies within {range_m} m of a route that runs")
    chosen = method(coverage, free, kept, count)
    curve = {}
    for step in sorted({len(chosen) * row // _CURVE_ROWS for row in range(_CURVE_ROWS + 1)}):
        # A field settles anew for each number. The other methods only add to a smaller plan.
        settles = method is potential_field and step < len(chosen)
        some = method(coverage, free, kept, step) if settles else chosen[:step]
        curve[step] = coverage.percent([*kept, *some])
    return Plan(sites, kept, chosen, coverage, curve, coverage.percent(range(len(sites))))


def as_csv(plan: Plan) -> str:
    """The new witnesses alone: enrolling an existing one again would replace its key."""
    text, taken = io.StringIO(), {plan.sites[site].id for site in plan.kept}
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("id", "kind", "latitude", "longitude"))
    for site in (plan.sites[number] for number in plan.chosen):
        # The prefix keeps it apart from the buses' ids, and from a spreadsheet's formulas.
        name = stem = f"witness-{site.id[:_NAME_LENGTH_MAX]}"
        copies = 1
        while name in taken:
            copies += 1
            name = f"{stem}-{copies}"
        taken.add(name)
        writer.writerow((name, "fixed", f"{site.lat_e5 / 1e5:.5f}", f"{site.lon_e5 / 1e5:.5f}"))
    return text.getvalue()


def _routes(timetable: Timetable, plane: Plane) -> list[Route]:
    """Each path with its runs over all of the timetable's days."""
    days = Counter(service for day in timetable.days for service in day.services)
    runs: Counter[bytes] = Counter()
    paths = [plane.places(*pattern.points()).tobytes() for pattern in timetable.patterns]
    for trip in timetable.trips:
        daily = sum(-((w.start_s - w.end_s) // w.headway_s) for w in trip.frequencies) or 1
        runs[paths[trip.pattern]] += daily * days[trip.service]
    return [Route(np.frombuffer(path, np.complex128), count) for path, count in runs.items()]


def _free(coverage: Coverage, existing: int) -> Ints:
    """The sites that a bus passes, less those at the very place of an earlier one."""
    first = np.sort(np.unique(coverage.places, return_index=True)[1])
    return ints(first[(first >= existing) & (coverage.buses[first] > 0)])
