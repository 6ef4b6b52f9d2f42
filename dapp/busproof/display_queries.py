"""The two queries that serve only to show the service. Each gives a bounded number of rows."""

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.city.registry import FIXED, VEHICLE
from busproof.city.timetables import Timetables
from busproof.epochs.last_seen import HEARD, LAT, LON, PLACED, REPORTED, VERDICT
from busproof.state import State
from busproof.term import Term
from busproof.tracking.days import day_and_trip
from busproof.tracking.duties import NONE
from busproof.wire.codes import Code, Rejection
from busproof.wire.display_replies import (
    FLEET_MEMORY_S,
    FLEET_ROWS_MAX,
    UNKNOWN,
    FleetReply,
    ScheduleReply,
    Whereabouts,
)
from busproof.wire.timetable import Day, Timing, Trip

_PAGE_NUMBERS_MAX = 30_000  # Then a page ends, so that it fits in a report.
_NUMBERS_PER_TRIP = 30  # Its id counts as this many.


def fleet(state: State) -> FleetReply:
    table, term = state.last_seen.table, state.service.term
    time = int(table[:, REPORTED].max(initial=0))
    kind, active = state.registry.kind[: len(table)], state.registry.active[: len(table)] > 0
    seen = np.where(kind == FIXED, table[:, REPORTED], table[:, PLACED])
    is_listed = (kind == FIXED) | ((kind == VEHICLE) & (seen > time - FLEET_MEMORY_S))
    listed = ints(np.flatnonzero(is_listed & active & (seen > 0)))
    device = listed[:FLEET_ROWS_MAX]
    known = table[device][:, [HEARD, LAT, LON, VERDICT]]
    rows = np.column_stack((device, seen[device], known, _duties(term, device))).tolist()
    version = term.watch.network.version if term else None
    return FleetReply(time, version, list(map(Whereabouts._make, rows)), len(listed) - len(device))


def _duties(term: Term | None, device: Ints) -> Ints:
    """For each device: its line, its trip, how far along that it was, and when."""
    duties = np.full((len(device), 4), UNKNOWN, np.int64)
    if term is None:
        return duties
    network = term.watch.network
    line, departure = ints([term.fleet.duty_of(each) for each in device.tolist()]).reshape(-1, 2).T
    duties[line != NONE, 0] = line[line != NONE]
    row = np.flatnonzero(departure != NONE)
    day, trip = day_and_trip(departure[row])
    duties[row, 1] = trip
    found, along_dm, time = term.fleet.trackers.progress(device[row], network.trip_pattern[trip])
    due = network.day_start[day] + network.trip_start_s[trip]
    duties[row[found], 2], duties[row[found], 3] = along_dm // 10, time - due[found]
    return duties


def schedule(timetables: Timetables, version: int, first: int) -> ScheduleReply:
    """The rows count through the days, and then on through the trips."""
    all_days = timetables.days(version) if timetables.is_published(version) else []
    if not all_days:
        raise Rejection(Code.NOT_FOUND, f"the trips of timetable {version} are not kept")
    table, frequencies = timetables.trips(version)
    days: list[Day] = []
    trips: dict[int, Trip] = {}
    timings: dict[int, Timing] = {}
    row, numbers, end = first, 0, len(all_days) + len(table)
    while row < end and numbers < _PAGE_NUMBERS_MAX:
        position, row = row - len(all_days), row + 1
        if position < 0:
            days.append(all_days[position])
            numbers += len(days[-1].services)
            continue
        _, pattern, timing, service, start_s, _, _, owed, *_ = table[position].tolist()
        windows = frequencies.get(position, ())
        numbers += _NUMBERS_PER_TRIP + 3 * len(windows)
        if owed:
            name = timetables.trip_id(version, position)
            trips[position] = Trip(name, pattern, timing, service, max(start_s, 0), windows)
            if timing not in timings:
                timings[timing] = timetables.timing(version, timing)
                numbers += 3 * len(timings[timing].arrival_s)
    return ScheduleReply(version, days, trips, timings, row if row < end else None)
