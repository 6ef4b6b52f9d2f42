"""Which scheduled trip a run was: the one that it named, or the only one that it can have been."""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from busproof.city.network import Network
from busproof.tracking.days import (
    CLAIM_LEAD_S,
    CLAIM_TAIL_S,
    ServiceDay,
    UnmatchedRun,
    day_and_trip,
)
from busproof.tracking.duties import NONE
from busproof.tracking.schedule import EARLY_S_MAX, LATE_S_MAX, Delays, Schedule
from busproof.tracking.track import BY_BLOCK, DEPARTURE, FLAGS, UNFINISHED, UNTIMED
from busproof.tracking.visits import Passage
from busproof.tracking.watch import Watch
from busproof.tracking.whereabouts import Whereabouts

RIVAL_LATE_S = 1800  # A bus that is later than this is likelier to be running a later trip.
_MARGIN_S = 300  # Ordinary lateness, which tells no two departures apart.
_EARLINESS_PERCENT = 300  # What earliness weighs against lateness, as it is far rarer.
_CLEARLY_WORSE_PERCENT = 200  # Of the best departure's misfit, which the next must have.
_BUNCHED_S = 1200  # Buses overtake and stand in for each other by this much.
_STEADY_PERCENT = 90  # Of the way. Feeds change a trip's id a little before or after its ends.
_SWITCH_DM = 6000  # So soon after a new id, a run is seen to be going on from before it.
_CANDIDATES_MAX = 12  # The nearest in time. It bounds the work on one run.


class Match(NamedTuple):
    """`sure` says that the run's times may be judged against this trip.

    `alone`: no other vehicle has named the trip, and no earlier run has served it.
    """

    day: ServiceDay
    trip: int
    delays: Delays
    reported: bool
    sure: bool
    alone: bool = True

    @property
    def departure(self) -> int:
        return self.day.departure(self.trip)


class _Fit(NamedTuple):
    """A departure that a run could be. Only an owed one on the run's pattern has delays."""

    misfit_s: int
    day: ServiceDay
    trip: int
    delays: Delays | None
    taken: bool  # An earlier run was matched to it, which may have been a wrong guess.


def with_trip_of_block(passage: Passage, watch: Watch, days: Mapping[int, ServiceDay]) -> Passage:
    """Where the vehicle named a block, take it to have named the block's trip that fits best."""
    if not passage.any_flags & BY_BLOCK:
        return passage
    due = passage.samples[DEPARTURE, passage.samples[FLAGS] & BY_BLOCK > 0]
    block = int(watch.network.trip_block[day_and_trip(int(due[len(due) // 2]))[1]])
    match = _inferred(passage, _fits(passage, watch, days, block))
    samples, on_path = passage.samples.copy(), passage.on_path.copy()
    for table in samples, on_path:
        table[DEPARTURE, table[FLAGS] & BY_BLOCK > 0] = match.departure if match else NONE
    return passage._replace(samples=samples, on_path=on_path)


def match_of(
    passage: Passage, watch: Watch, days: Mapping[int, ServiceDay], fleet: Whereabouts
) -> Match | None:
    """The run's trip. Where that is not known, the run is kept to excuse one that it could be."""
    if passage.is_mostly(UNTIMED):
        return None
    network, span = watch.network, (passage.track.device, passage.start, passage.end)
    named = _reported(passage, watch, days)
    delay_s = named.delays.typical_s() if named else 0
    if named and abs(delay_s) <= _MARGIN_S and named.sure:
        fleet.explain(*span)
        return named
    fits = _fits(passage, watch, days)
    free = [fit for fit in fits if not fit.taken]
    match = named or _inferred(passage, fits)
    if named and not -EARLY_S_MAX <= delay_s <= (RIVAL_LATE_S if free else LATE_S_MAX):
        match = named._replace(sure=False)  # It is kept for the record, and never timed.
    if match and not named and _may_be_another(passage, network, match.day):
        match = match._replace(sure=False)
    if match is None or (named and not (match.sure and match.alone)):
        for day in days.values():
            if trips := [fit.trip for fit in free if fit.day is day]:
                course = int(network.course[passage.track.pattern])
                day.add_unmatched(course, UnmatchedRun(passage.start, trips))
    if (match.sure or not named) if match else free:
        fleet.explain(*span)
    return match


def _may_be_another(passage: Passage, network: Network, day: ServiceDay) -> bool:
    """Whether a run with no trip id may be one by headway, or a block's that is far off time."""
    course = int(network.course[passage.track.pattern])
    return passage.is_mostly(BY_BLOCK) or day.runs_by_headway(course, passage.start)


def _reported(passage: Passage, watch: Watch, days: Mapping[int, ServiceDay]) -> Match | None:
    """The departure named for the most of the run, if any were named for half of it.

    It sets no time for a stop that was passed under another trip's id.
    """
    shares = _shares_dm(passage)
    unnamed_dm = shares.pop(NONE, 0)
    named_dm = sum(shares.values())
    if named_dm <= unnamed_dm:
        return None
    departure = max(sorted(shares), key=shares.__getitem__)
    position, trip = day_and_trip(departure)
    if position not in days:
        return None
    day = days[position]
    schedule = Schedule.of(watch, trip, day.start_of(trip))
    if len(shares) > 1:
        at_stops = passage.named_at_stops()
        schedule = schedule.without((at_stops != departure) & (at_stops != NONE))
    steady = 100 * shares[departure] >= _STEADY_PERCENT * named_dm
    delays = Delays.of(passage, schedule)
    steady = steady and not _may_be_trip_before(passage, departure, delays, days)
    alone = bool(day.claimed_by[trip] == passage.track.device and not day.served_by[trip])
    return Match(day, trip, delays, reported=True, sure=steady, alone=alone)


def _shares_dm(passage: Passage) -> dict[int, int]:
    """By departure, or NONE: the way that was gained by the fixes that named it."""
    named, farthest = passage.on_path[DEPARTURE], passage.farthest
    ends = (named[1:-1] != named[2:]).nonzero()[0] + 1
    shares: dict[int, int] = {}
    for before, end in pairwise([0, *ends.tolist(), len(named) - 1]):
        departure, gained_dm = int(named[end]), int(farthest[end] - farthest[before])
        shares[departure] = shares.get(departure, 0) + gained_dm
    return shares


def _may_be_trip_before(
    passage: Passage, departure: int, delays: Delays, days: Mapping[int, ServiceDay]
) -> bool:
    """Feeds change a trip's id by the clock, though a late bus has not finished it, or begun it."""
    if passage.any_flags & UNFINISHED:
        named = passage.on_path[DEPARTURE] == departure
        farthest = passage.farthest[named]
        if (passage.on_path[FLAGS, named][farthest <= farthest[0] + _SWITCH_DM] & UNFINISHED).any():
            return True
    if passage.any_flags & BY_BLOCK:
        return False
    position, trip = day_and_trip(departure)
    named = passage.samples[DEPARTURE]
    others = set(named[named != departure].tolist())
    return any(
        at in days
        and not days[at].served_by[other]
        and days[at].start_of(other) < days[position].start_of(trip)
        and delays.typical_s() < 0
        for at, other in map(day_and_trip, others - {NONE})
    )


def _fits(
    passage: Passage, watch: Watch, days: Mapping[int, ServiceDay], block: int = 0
) -> list[_Fit]:
    """The departures that the run could be and no other vehicle has named, best first."""
    network, fits = watch.network, []
    for delay_s, day, trip in _concurrent(passage, network, days, block):
        claimant, taken = day.claimed_by[trip], bool(day.served_by[trip])
        if claimant and (taken or claimant != passage.track.device):
            continue
        delays = None
        if network.trip_pattern[trip] == passage.track.pattern and network.trip_owed[trip]:
            delays = Delays.of(passage, Schedule.of(watch, trip, day.start_of(trip)))
            if len(known_s := delays.deviation_s[delays.known]):
                delay_s = int(known_s[0])
        if -EARLY_S_MAX <= delay_s <= RIVAL_LATE_S:
            misfit_s = delay_s if delay_s >= 0 else -delay_s * _EARLINESS_PERCENT // 100
            fits.append(_Fit(misfit_s, day, trip, delays, taken))
    return sorted(fits, key=lambda fit: fit.misfit_s)


def _inferred(passage: Passage, fits: list[_Fit]) -> Match | None:
    """The departure that fits clearly best. Its times are judged only if no other comes close.

    Those that are taken count too, or a late bus that lost its trip would be early for the next.
    """
    if not fits:
        return None
    (misfit_s, day, trip, delays, taken), *rivals = fits
    if taken or delays is None:
        return None
    if rivals and rivals[0].misfit_s < misfit_s * _CLEARLY_WORSE_PERCENT // 100 + _MARGIN_S:
        return None
    unrivalled = all(rival.taken and rival.misfit_s >= _BUNCHED_S for rival in rivals)
    return Match(day, trip, delays, reported=False, sure=passage.complete and unrivalled)


def day_of(time: int, line: int, days: Mapping[int, ServiceDay]) -> ServiceDay | None:
    """The service day to which a run without a trip belongs."""
    running = [
        (max(day.line_start[line] - time, time - day.line_end[line], 0), -position)
        for position, day in days.items()
        if day.line_start[line] - 2 * CLAIM_LEAD_S <= time <= day.line_end[line] + CLAIM_TAIL_S
    ]
    return days[-min(running)[1]] if running else None


def _concurrent(
    passage: Passage, network: Network, days: Mapping[int, ServiceDay], block: int
) -> list[tuple[int, ServiceDay, int]]:
    """The departures of the run's course, and of the block if any, that were due about then.

    Each comes with its delay where the run was first seen, taking the trip's pace as even.
    """
    pattern, found = passage.track.pattern, []
    course, length_dm = int(network.course[pattern]), max(int(network.length_dm[pattern]), 1)
    done_dm = max(int(passage.farthest[0] - network.start_dm[pattern]), 0)
    for day in days.values():
        trips = day.trips_between(course, passage.start - RIVAL_LATE_S, passage.start + EARLY_S_MAX)
        if len(day.unowed):
            unowed = day.unowed[network.course[network.trip_pattern[day.unowed]] == course]
            near = np.abs(day.start + network.trip_start_s[unowed] - passage.start) <= LATE_S_MAX
            trips = np.append(trips, unowed[near])
        trips = trips[network.trip_block[trips] == block] if block else trips
        for trip in trips.tolist():
            due = day.start_of(trip) + int(network.trip_duration_s[trip]) * done_dm // length_dm
            found.append((passage.start - due, day, trip))
    found.sort(key=lambda each: abs(each[0]))
    return found[:_CANDIDATES_MAX]
