"""One ended run: its trip, its stop times, and what it delivered."""

from bisect import bisect_left, bisect_right
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import ints
from busproof.epochs.epoch import Budget
from busproof.tracking import matching
from busproof.tracking import track as samples
from busproof.tracking.days import ServiceDay
from busproof.tracking.matching import Match
from busproof.tracking.track import FLAGS, TIME, Track
from busproof.tracking.visits import Passage, offsets_s, passages_of
from busproof.tracking.watch import Watch
from busproof.tracking.whereabouts import Whereabouts
from busproof.wire.notices import Run
from busproof.wire.rules import TimetableRules

_RUN_DM_MIN = 10_000  # A shorter drive is a move about a terminal, or along a shared street.
_RUN_PERCENT_MIN = 50  # Of its pattern: always enough for a run, and needed for one with no trip.
_SLOWEST_DM_S = 20  # 7 km/h: a bus in a jam.
_WORK_PER_RUN = 16
_SAMPLES_PER_UNIT = 100


class EndedRun(NamedTuple):
    """`rules` are those in force when it began, and `record` is what is published of it."""

    passage: Passage
    match: Match | None
    day: ServiceDay | None
    rules: TimetableRules
    record: Run
    watch: Watch


def take_passages(tracks: deque[Track], watch: Watch, budget: Budget) -> Iterator[Passage]:
    """Remove some tracks, for as long as the budget lasts, and give those that may be runs."""
    for passage in passages_of(samples.next_pass(tracks, budget.left // _WORK_PER_RUN + 1), watch):
        if budget.left <= 0:
            return
        budget.spend(_WORK_PER_RUN + tracks.popleft().count // _SAMPLES_PER_UNIT)
        if passage:
            yield passage


def run_of(
    passage: Passage,
    watch: Watch,
    days: Mapping[int, ServiceDay],
    fleet: Whereabouts,
    not_assessed: Counter[str],
) -> EndedRun | None:
    """Match the passage to a trip, and credit its service day. None if it is too short."""
    network, track = watch.network, passage.track
    length_dm = int(network.length_dm[track.pattern])
    # Without a trip id, only driving along the path shows that the bus was on this pattern.
    driven_dm = track.progress_dm if track.claimed else passage.covered_dm
    if driven_dm < min(_RUN_DM_MIN, length_dm * _RUN_PERCENT_MIN // 100):
        return None
    passage = matching.with_trip_of_block(passage, watch, days)
    match = matching.match_of(passage, watch, days, fleet)
    if match and _is_clock_off(passage, match, watch):
        match = match._replace(sure=False)
    line = int(network.line[track.pattern])
    day = match.day if match else matching.day_of(passage.start, line, days)
    rules = watch.rules_at(passage.start).timetable
    if day:
        _credit(passage, match, day, line, length_dm)
    if match is None and passage.covered_dm * 100 < length_dm * _RUN_PERCENT_MIN:
        not_assessed["part_of_a_run"] += 1
        return None
    return EndedRun(passage, match, day, rules, _describe(passage, match, day, rules, watch), watch)


def note_departures(tracks: Sequence[Track], watch: Watch, days: Mapping[int, ServiceDay]) -> None:
    """For headways: any bus that got under way counts, however briefly it was seen."""
    network, by_headway = watch.network, [day for day in days.values() if day.by_headway]
    tracks = [
        track
        for track in tracks
        if any(network.course[track.pattern] in day.headway_courses for day in by_headway)
    ]
    if not tracks:
        return
    table, starts = samples.samples_of(tracks)
    start = ints([track.start for track in tracks]).repeat(starts[1:] - starts[:-1])
    seen = (table[TIME] >= start) & (table[samples.ALONG] > samples.OFF_PATH)
    owed = np.logical_or.reduceat(seen & (table[FLAGS] & samples.UNOWED == 0), starts[:-1])
    rows = seen.nonzero()[0]
    first_dm = table[samples.ALONG][rows[rows.searchsorted(starts[:-1][owed])]].tolist()
    for track, along_dm in zip(compress(tracks, owed), first_dm, strict=True):
        # One that was first seen along the way left its terminal at some time before that.
        done_dm = max(along_dm - int(network.start_dm[track.pattern]), 0)
        span = track.start - done_dm // _SLOWEST_DM_S, track.start
        for day in by_headway:
            day.add_departure(int(network.course[track.pattern]), *span)


def _is_clock_off(passage: Passage, match: Match, watch: Watch) -> bool:
    operator = watch.registry.devices[passage.track.device].operator
    if not (watch.faults.of(operator) or watch.faults.suspects("clock")):
        return False
    delay_s = match.delays.typical_s()
    return watch.faults.is_clock_off(operator, passage.start, passage.end, delay_s)


def _credit(
    passage: Passage, match: Match | None, day: ServiceDay, line: int, length_dm: int
) -> None:
    repeated = False
    if match and (match.sure or not match.reported):
        repeated = bool(day.served_by[match.trip]) and passage.complete and match.sure
        day.served_by[match.trip] = passage.track.device
    if not (repeated or passage.track.rejected or passage.is_mostly(samples.UNOWED)):
        day.delivered_m[line] += (length_dm if passage.complete else passage.covered_dm) // 10


def _describe(
    passage: Passage,
    match: Match | None,
    day: ServiceDay | None,
    rules: TimetableRules,
    watch: Watch,
) -> Run:
    device = watch.registry.devices[passage.track.device]
    delays_s: list[int] = []
    schedule = match.delays.schedule if match else None
    if match and match.sure:
        judged = match.delays.known & match.delays.schedule.timepoint
        delays_s = sorted(match.delays.lapses_s()[judged].tolist())
    late, early = (
        len(delays_s) - bisect_right(delays_s, rules.late_s),
        bisect_left(delays_s, -rules.early_s),
    )
    blank: list[int | None] = [None] * len(passage.stop_dm)
    return Run(
        vehicle=device.id,
        operator=device.operator or "",
        line=watch.network.lines[watch.network.line[passage.track.pattern]].id,
        pattern=passage.track.pattern,
        trip=match.day.trip_id(match.trip) if match else None,
        match="none" if match is None else "reported" if match.reported else "inferred",
        service_date=day.date if day else None,
        start=passage.start,
        end=passage.end,
        distance_m=passage.covered_dm // 10,
        complete=passage.complete,
        position_rejected=passage.track.rejected,
        on_time=len(delays_s) - late - early,
        late=late,
        early=early,
        arrival_s=passage.arrival_s,
        departure_s=passage.departure_s,
        scheduled_arrival_s=offsets_s(schedule.arrival, passage.start) if schedule else blank,
        scheduled_departure_s=offsets_s(schedule.departure, passage.start) if schedule else blank,
        timepoints=schedule.timepoint.nonzero()[0].tolist() if schedule else [],
        skipped=passage.skipped,
    )
