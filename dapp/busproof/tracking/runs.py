"""One ended run: its trip, its stop times, and what it delivered."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.epochs.epoch import Budget
from busproof.tracking import matching
from busproof.tracking import track as samples
from busproof.tracking.days import ServiceDay
from busproof.tracking.matching import Match
from busproof.tracking.schedule import lapses_s
from busproof.tracking.track import FLAGS, TIME, Track
from busproof.tracking.visits import UNSEEN, Passage, passage_of
from busproof.tracking.watch import Watch
from busproof.tracking.whereabouts import Whereabouts
from busproof.wire.notices import Run
from busproof.wire.rules import TimetableRules

_RUN_DM_MIN = 10_000  # A shorter drive is a move about a terminal, or along a shared street.
_RUN_PERCENT_MIN = 50  # Of its pattern: always enough for a run, and needed for one with no trip.
_SLOWEST_DM_S = 20  # 7 km/h: a bus in a jam.
_WORK_PER_RUN = 16
_SAMPLES_PER_UNIT = 100


@dataclass(frozen=True)
class EndedRun:
    """`rules` are those in force when it began, and `record` is what is published of it."""

    passage: Passage
    match: Match | None
    day: ServiceDay | None
    rules: TimetableRules
    record: Run
    watch: Watch


def run_of(
    track: Track,
    watch: Watch,
    days: Mapping[int, ServiceDay],
    fleet: Whereabouts,
    budget: Budget,
    not_assessed: Counter[str],
) -> EndedRun | None:
    """Match the track to a trip, and credit its service day. None if it is too short for a run."""
    network = watch.network
    budget.spend(_WORK_PER_RUN + len(track.packed) // samples.SAMPLE_BYTES // _SAMPLES_PER_UNIT)
    passage, length_dm = passage_of(track, network), int(network.length_dm[track.pattern])
    if passage is None:
        return None
    # Without a trip id, only driving along the path shows that the bus was on this pattern.
    driven_dm = track.progress_dm if track.claimed else passage.covered_dm
    if driven_dm < min(_RUN_DM_MIN, length_dm * _RUN_PERCENT_MIN // 100):
        return None
    passage = matching.with_trip_of_block(passage, network, days)
    match = matching.match_of(passage, network, days, fleet)
    if match and _is_clock_off(passage, match, watch):
        match = replace(match, sure=False)
    line = int(network.line[track.pattern])
    day = match.day if match else matching.day_of(passage.start, line, days)
    rules = watch.rules_at(passage.start).timetable
    if day:
        _credit(passage, match, day, line, length_dm)
    if match is None and passage.covered_dm * 100 < length_dm * _RUN_PERCENT_MIN:
        not_assessed["part_of_a_run"] += 1
        return None
    return EndedRun(passage, match, day, rules, _describe(passage, match, day, rules, watch), watch)


def note_departure(track: Track, watch: Watch, days: Mapping[int, ServiceDay]) -> None:
    """For headways: any bus that got under way counts, however briefly it was seen."""
    network = watch.network
    table = track.samples()
    seen = (table[TIME] >= track.start) & (table[samples.ALONG] > samples.OFF_PATH)
    if (table[FLAGS, seen] & samples.UNOWED).all():
        return
    done_dm = int(table[samples.ALONG, seen.argmax()] - network.start_dm[track.pattern])
    # One that was first seen along the way left its terminal at some time before that.
    earliest = track.start - max(done_dm, 0) // _SLOWEST_DM_S
    for day in days.values():
        if day.by_headway:
            day.departures[int(network.course[track.pattern])].append((earliest, track.start))


def _is_clock_off(passage: Passage, match: Match, watch: Watch) -> bool:
    operator = watch.registry.devices[passage.track.device].operator
    if not (watch.faults.of(operator) or watch.faults.suspects("clock")):
        return False
    delay_s = matching.typical_delay_s(passage, match.schedule)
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
    delays_s = ints([])
    if match and match.sure:
        known, deviation_s = lapses_s(passage, match.schedule)
        delays_s = deviation_s[known & match.schedule.timepoint]
    late, early = int((delays_s > rules.late_s).sum()), int((delays_s < -rules.early_s).sum())

    def offsets_s(times: Ints) -> list[int | None]:
        return [None if time == UNSEEN else time - passage.start for time in times.tolist()]

    arrival, departure = passage.visits()
    blank = np.full(len(passage.stop_dm), UNSEEN, np.int64)
    return Run(
        vehicle=device.id,
        operator=device.operator or "",
        line=watch.network.lines[passage.pattern.line].id,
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
        arrival_s=offsets_s(arrival),
        departure_s=offsets_s(departure),
        scheduled_arrival_s=offsets_s(match.schedule.arrival if match else blank),
        scheduled_departure_s=offsets_s(match.schedule.departure if match else blank),
        timepoints=np.flatnonzero(match.schedule.timepoint).tolist() if match else [],
        skipped=np.flatnonzero(passage.skipped).tolist(),
    )
