"""`missed_trip`: a scheduled trip that no vehicle ran, and none could have run unseen.

A doubt excuses only what could have been driven: a run of unknown trip excuses one, and a vehicle
that was not followed, one at a time, and none while its fixes show it elsewhere.
"""

from collections import Counter, deque

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, starts_of
from busproof.epochs.epoch import Budget
from busproof.offences.finding import Finding, on_line
from busproof.tracking.days import CLAIM_TAIL_S, SEVERAL, ServiceDay
from busproof.tracking.matching import RIVAL_LATE_S
from busproof.tracking.watch import FOREVER, Watch
from busproof.tracking.whereabouts import CROWD, Whereabouts
from busproof.wire.notices import MissedTrip

_LEAD_MINUTES = 5  # A bus may have set off this early.
_UNASSIGNED_MINUTES = 3  # Of a vehicle on the line with no trip. Signing on takes a minute or two.
_ELSEWHERE_PERCENT_MAX = 50  # Of a trip's time. A bus at work stands at stops and in jams too.
_STRAY_PERCENT = 25  # Of a trip's time: a vehicle that drove near the line so long may be it,
_STRAY_REPORTS_PERCENT = 50  # if that is so many of the minutes in which it reported.
_WORK_PER_SEARCH = 8
_WORK_PER_SUSPECT = 4


def judge(
    day: ServiceDay,
    trip: int,
    watch: Watch,
    fleet: Whereabouts,
    budget: Budget,
    not_assessed: Counter[str],
) -> Finding | None:
    """For a trip whose time is up: `missed_after_s` after its end or, if it was named, an hour."""
    network, start, end = watch.network, day.start_of(trip), day.end_of(trip)
    if day.served_by[trip] or not watch.since <= start < watch.until:
        return None
    # A trip without one promised time is a template, whose start means nothing.
    if not network.timing(int(network.trip_timing[trip])).timepoints:
        return None
    rules, line = watch.rules_at(start).timetable, int(network.trip_line[trip])
    claimant = int(day.claimed_by[trip])
    watched_until = max(end, start + rules.missed_after_s)
    deadline = end + (CLAIM_TAIL_S if claimant else rules.missed_after_s)
    is_open = not claimant  # A named trip is counted when the day ends.
    if not rules.judge_absence:
        not_assessed["partial_recording"] += is_open
    elif not watch.watched(start, watched_until, line).all():
        not_assessed["not_watched"] += is_open
    elif (
        (claimant and _claimant_could_have(claimant, _Slots(start, end, deadline, fleet)))
        or _take_unmatched_run(day, trip, int(network.course[network.trip_pattern[trip]]))
        or _another_could_have(day, trip, line, _Slots(start, end, deadline, fleet), budget)
    ):
        not_assessed["unassigned_vehicle"] += is_open
    elif watch.operator_of(line) is None:
        not_assessed["no_operator"] += is_open
    else:
        pattern, name = int(network.trip_pattern[trip]), day.trip_id(trip)
        evidence = MissedTrip(pattern, watched_until)
        return on_line(watch, day, pattern, "missed_trip", (start, end), evidence, name)
    return None


def _take_unmatched_run(day: ServiceDay, trip: int, course: int) -> bool:
    """Use up a run that may have been this trip, unless one that it fits better depends on it."""
    runs = day.unmatched.get(course, deque())
    for run in (run for run in runs if trip in run.trips):
        better = [
            other
            for other in run.trips[: run.trips.index(trip)]
            if not (day.served_by[other] or day.claimed_by[other] or day.is_past(other))
            and day.start_of(other) <= run.start
        ]
        if all(sum(other in each.trips for each in runs) > 1 for other in better):
            day.in_doubt[better] = True  # The run may yet have been theirs, so they are not fined.
            runs.remove(run)
            return True
    return bool(day.in_doubt[trip])


class _Slots:
    """The spans in which a trip could have been driven, one for each minute of setting off."""

    def __init__(self, start: int, end: int, deadline: int, fleet: Whereabouts) -> None:
        self.fleet = fleet
        self.length = max((end - start) // 60, 1)
        self.first, self.end = start // 60 - _LEAD_MINUTES, deadline // 60 + self.length
        self.leaves = ints(range(self.first, self.end - self.length + 1))

    def count(self, minutes: Flags) -> Ints:
        """How many of these minutes each slot holds."""
        total = starts_of(ints(minutes))
        return ints(total[self.length :] - total[: -self.length])

    def free(self, device: int, named_it: bool, elsewhere: Flags) -> Flags:
        """The slots in which the vehicle was neither elsewhere nor taken to run another trip."""
        unseen = 100 * self.count(elsewhere) <= _ELSEWHERE_PERCENT_MAX * self.length
        return unseen & (self.leaves >= self.fleet.busy_until.get((device, named_it), 0))


def _claimant_could_have(device: int, slots: _Slots) -> bool:
    """Silence is enough, if it began before the trip was due to end."""
    if device == SEVERAL:
        return True
    elsewhere, unexplained = slots.fleet.minutes(device, slots.first, slots.end)
    in_time = slots.leaves < slots.first + _LEAD_MINUTES + slots.length // 2
    fits = slots.free(device, True, elsewhere) & (in_time | (slots.count(unexplained) > 0))
    if fits.any():
        slots.fleet.busy_until[device, True] = int(slots.leaves[fits][0]) + slots.length
    return bool(fits.any())


def _too_late(day: ServiceDay, trip: int, line: int) -> int:
    """A bus that first shows from then on is running a later trip, which also lacks one."""
    start = day.start_of(trip)
    later = np.flatnonzero((day.timed_course // 2 == line) & (day.timed_start > start))
    later = later[(day.served_by | day.claimed_by)[day.timed[later]] == 0]
    return max(start + RIVAL_LATE_S, int(day.timed_start[later].min(initial=FOREVER)))


def _another_could_have(
    day: ServiceDay, trip: int, line: int, slots: _Slots, budget: Budget
) -> bool:
    """Of the vehicles that were loose on the line, the one that could have set off first did."""
    options = []
    budget.spend(_WORK_PER_SEARCH)
    in_time = np.arange(slots.first, slots.end) * 60 < _too_late(day, trip, line)
    for device, named, loose in slots.fleet.suspects(line, slots.first, slots.end):
        budget.spend(_WORK_PER_SUSPECT)
        elsewhere, unexplained = slots.fleet.minutes(device, slots.first, slots.end)
        minutes = slots.count(loose & ~elsewhere)
        fits = minutes >= min(_UNASSIGNED_MINUTES, (slots.length + 1) // 2)
        fits &= slots.count(loose & ~elsewhere & in_time) > 0
        if not named:
            fits &= 100 * minutes >= _STRAY_PERCENT * slots.length
            fits &= 100 * minutes >= _STRAY_REPORTS_PERCENT * slots.count(elsewhere | unexplained)
        fits &= slots.free(device, False, elsewhere)
        options += [(leaves, device) for leaves in slots.leaves[np.flatnonzero(fits)[:1]].tolist()]
    if not options:
        return False
    leaves, device = min(options)
    if device != CROWD:
        slots.fleet.busy_until[device, False] = leaves + slots.length
    return True
