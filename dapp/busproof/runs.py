"""Judge one ended run: its trip, its route, its times, and what it delivered."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic.columns import Ints, flags, ints
from busproof.epochs.epoch import Budget, Finding, Judgement
from busproof.offences import off_route, punctuality
from busproof.tracking import matching
from busproof.tracking import track as samples
from busproof.tracking.days import Punctuality, ServiceDay
from busproof.tracking.duties import NONE
from busproof.tracking.matching import Match
from busproof.tracking.track import DEPARTURE, FLAGS, LAT, LON, TIME, Track
from busproof.tracking.visits import UNSEEN, Passage, passage_of
from busproof.tracking.watch import Watch
from busproof.wire.notices import AnyEvidence, Run
from busproof.wire.rules import TimetableRules
from busproof.wire.types import FineKind

_RUN_DM_MIN = 10_000
_WORK_PER_RUN = 16
_SAMPLES_PER_UNIT = 100
_PROOFS_MAX = 6
_SLOWEST_DM_S = 20


@dataclass(frozen=True)
class _Case:
    passage: Passage
    match: Match | None
    day: ServiceDay | None
    rules: TimetableRules
    run: Run


def judge_run(
    track: Track, watch: Watch, days: Mapping[int, ServiceDay], budget: Budget, out: Judgement
) -> tuple[Run, Match | None] | None:
    """None for a track too short to be a run."""
    network = watch.network
    budget.spend(_WORK_PER_RUN + len(track.packed) // samples.SAMPLE_BYTES // _SAMPLES_PER_UNIT)
    passage = passage_of(track, network)
    shortest_dm = min(_RUN_DM_MIN, network.length_dm[track.pattern] // 2)
    # Without a trip id, only driving along the path shows that the bus was on this pattern.
    if (
        passage is None
        or (track.progress_dm if track.claimed else passage.covered_dm) < shortest_dm
    ):
        return None
    match = matching.match_of(passage, network, days)
    line = int(network.line[track.pattern])
    day = match.day if match else matching.day_of(passage.start, line, days)
    rules = watch.rules_at(passage.start).timetable
    case = _Case(passage, match, day, rules, _describe(passage, match, day, rules, watch))

    length_dm = int(network.length_dm[track.pattern])
    if day:
        _credit(case, day, line, length_dm)
    if match is None and 2 * passage.covered_dm < length_dm:
        out.not_assessed["part_of_a_run"] += 1
        return None
    _judge_route(case, watch, budget, out)
    if match and match.sure:
        _judge_times(case, match, watch, budget, out)
    elif match and match.reported:
        out.not_assessed["trip_id_in_doubt"] += 1
    elif day is None or network.course[track.pattern] in day.timed_course:
        out.not_assessed["trip_ambiguous"] += 1
    return case.run, match


def note_passage(track: Track, watch: Watch, days: Mapping[int, ServiceDay]) -> None:
    """For headways: any bus that got under way counts, however briefly it was seen."""
    network = watch.network
    table = track.samples()
    seen = (table[TIME] >= track.start) & (table[samples.ALONG] != samples.OFF_PATH)
    done_dm = int(table[samples.ALONG, seen.argmax()] - network.start_dm[track.pattern])
    # One that was first seen along the way left its terminal at some time before that.
    earliest = track.start - max(done_dm, 0) // _SLOWEST_DM_S
    for day in days.values():
        if day.by_headway:
            day.passages[int(network.course[track.pattern])].append((earliest, track.start))


def settle_punctuality(day: ServiceDay, trip: int, out: Judgement) -> None:
    """One fine a trip, on the worst stop that none of its buses served in time."""
    record = day.punctuality.pop(trip, None)
    if record is None or day.settled[trip]:
        return
    breaches = [breach for stop, breach in record.breaches.items() if stop not in record.excused]
    if breaches:
        out.findings.append(max(breaches, key=lambda breach: breach[0])[1])
        day.settled[trip] = True


def _judge_route(case: _Case, watch: Watch, budget: Budget, out: Judgement) -> None:
    passage = case.passage
    if not passage.pattern.has_shape:
        out.not_assessed["no_shape"] += 1
        return
    table, match = passage.samples, case.match
    on_duty = flags(table[FLAGS] & samples.ON_LINE)
    due = int(passage.on_path[TIME, 0])
    if match and match.reported:
        on_duty = table[DEPARTURE] != NONE
        # A relief bus, or a trip's second part, has every reason to join along the way.
        if match.sure and match.alone:
            due = min(due, match.day.start_of(match.trip))
    on_duty &= table[TIME] >= due
    for off, evidence in off_route.episodes(passage, on_duty, watch.network, case.rules, budget):
        # With no trip id, part of a line may be the way to or from the garage.
        if evidence is None or not (passage.end_to_end or (match and match.reported)):
            out.not_assessed["maybe_out_of_service"] += 1
            continue
        if passage.track.rejected:
            out.not_assessed["position_rejected"] += 1
            continue
        finding = _finding(case, watch, "off_route", off[TIME, [0, -1]], evidence)
        places = tuple(zip(off[LAT].tolist(), off[LON].tolist(), strict=True))
        out.findings.append(replace(finding, places=places))


def _judge_times(case: _Case, match: Match, watch: Watch, budget: Budget, out: Judgement) -> None:
    passage, rules, schedule = case.passage, case.rules, match.schedule
    known, deviation_s = punctuality.deviations_s(passage, schedule)
    passed = (passage.stop_dm > passage.farthest[0]) & (passage.stop_dm < passage.farthest[-1])
    out.not_assessed["stop_not_seen"] += int((schedule.timepoint & passed & ~known).sum())
    judged = known & schedule.timepoint
    excess_s = np.maximum(deviation_s - rules.late_s, -deviation_s - rules.early_s)
    record = match.day.punctuality.setdefault(match.trip, Punctuality())
    record.excused.update(np.flatnonzero(judged & (excess_s <= 0)).tolist())

    suspect = judged & (excess_s > 0) & (deviation_s >= -punctuality.EARLY_S_MAX)
    if not match.reported:
        suspect[:1] = suspect[-1:] = False  # Without a trip id, a terminal visit may be a layover.
    if not suspect.any() or watch.inherited(match.day.start_of(match.trip)):
        return
    stops = np.flatnonzero(suspect)
    places = ints(
        [(passage.pattern.stops[s].lat_e5, passage.pattern.stops[s].lon_e5) for s in stops]
    )
    stops = stops[~watch.registry.zones.contain(places[:, 0], places[:, 1])]
    on_duty = flags(passage.on_path[FLAGS] & samples.ON_LINE)
    if match.reported:
        on_duty = passage.on_path[DEPARTURE] == match.departure
    path = watch.network.path(passage.track.pattern)
    for stop in stops[np.argsort(-excess_s[stops], kind="stable")][:_PROOFS_MAX].tolist():
        budget.spend(2)
        late = bool(deviation_s[stop] > 0)
        proof = punctuality.breach_at(passage, path, schedule, stop, late, rules)
        if proof and on_duty[proof[0]]:
            evidence = proof[1]
            span = np.sort(ints([evidence.promised, evidence.actual]))
            finding = _finding(case, watch, "late" if late else "early", span, evidence)
            finding = replace(finding, places=((evidence.lat_e5, evidence.lon_e5),))
            breach = abs(evidence.delay_s) - evidence.limit_s, finding
            # Of two buses on one trip, the stop's passengers had the better one.
            record.breaches[stop] = min(
                record.breaches.get(stop, breach), breach, key=lambda b: b[0]
            )


def _credit(case: _Case, day: ServiceDay, line: int, length_dm: int) -> None:
    passage, match = case.passage, case.match
    repeated = False
    if match and (match.sure or not match.reported):
        repeated = bool(day.served_by[match.trip]) and passage.complete and match.sure
        day.served_by[match.trip] = passage.track.device
    if match and match.sure:
        time = passage.samples[TIME]
        table = passage.samples[:, (time >= passage.start) & (time <= passage.end)]
        unexplained = (table[FLAGS] & samples.UNEXPLAINED > 0) & (table[DEPARTURE] == NONE)
        day.explain(line, np.unique(table[TIME, unexplained] // 60))
    if not (repeated or passage.track.rejected):
        day.delivered_m[line] += (length_dm if passage.complete else passage.covered_dm) // 10


def _finding(
    case: _Case, watch: Watch, kind: FineKind, span: Ints, evidence: AnyEvidence
) -> Finding:
    return Finding(
        kind=kind,
        start=int(span[0]),
        end=int(span[1]),
        evidence=evidence,
        rules_time=case.passage.start,
        device=case.passage.track.device,
        line=case.run.line,
        trip=case.run.trip,
        service_date=case.run.service_date,
        timetable_version=watch.network.version,
    )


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
        known, deviation_s = punctuality.deviations_s(passage, match.schedule)
        delays_s = deviation_s[known & match.schedule.timepoint]
    late, early = int((delays_s > rules.late_s).sum()), int((delays_s < -rules.early_s).sum())

    def offsets_s(times: Ints) -> list[int | None]:
        return [None if time == UNSEEN else time - passage.start for time in times.tolist()]

    blank = np.full(len(passage.stop_dm), UNSEEN, np.int64)
    return Run(
        vehicle=device.id,
        operator=device.operator or "",
        line=watch.network.lines[passage.pattern.line].id,
        pattern=passage.track.pattern,
        trip=watch.network.trip_id(match.trip) if match else None,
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
        arrival_s=offsets_s(passage.arrival),
        departure_s=offsets_s(passage.departure),
        scheduled_arrival_s=offsets_s(match.schedule.arrival if match else blank),
        scheduled_departure_s=offsets_s(match.schedule.departure if match else blank),
        timepoints=np.flatnonzero(match.schedule.timepoint).tolist() if match else [],
        skipped=np.flatnonzero(passage.skipped).tolist(),
    )
