"""`missed_trip`: a scheduled trip that no vehicle ran, and none could have run unseen."""

from busproof.epochs.epoch import Finding, Judgement
from busproof.tracking.days import STRAY, UNASSIGNED, ServiceDay
from busproof.tracking.watch import Watch
from busproof.wire.notices import MissedTrip

_LEAD_S = 300
_UNASSIGNED_MINUTES = 3


def judge_trip(day: ServiceDay, trip: int, watch: Watch, out: Judgement) -> None:
    """For a trip whose time is up. One that a vehicle named waits for the end of the day."""
    start, end = day.start_of(trip), day.end_of(trip)
    if day.served_by[trip] or day.claimed_by[trip] or not watch.since <= start < watch.until:
        return
    # A trip without one promised time is a template, whose start means nothing.
    if not watch.network.timing(int(watch.network.trip_timing[trip])).timepoints:
        return
    rules, network = watch.rules_at(start).timetable, watch.network
    line = int(network.trip_line[trip])
    watched_until = max(end, start + rules.missed_after_s)
    window = start - _LEAD_S, end + rules.missed_after_s
    half_trip_minutes = max((end - start) // 120, 1)
    operator = watch.operator_of(line)
    if not rules.judge_absence:
        out.not_assessed["partial_recording"] += 1
    elif not watch.watched(start, watched_until).all():
        out.not_assessed["not_watched"] += 1
    elif (
        day.in_doubt[trip]
        or day.doubt_minutes(UNASSIGNED, line, *window)
        >= min(_UNASSIGNED_MINUTES, half_trip_minutes)
        or day.doubt_minutes(STRAY, line, *window) >= half_trip_minutes
    ):
        out.not_assessed["unassigned_vehicle"] += 1
    elif operator is None:
        out.not_assessed["no_operator"] += 1
    else:
        pattern = int(network.trip_pattern[trip])
        day.settled[trip] = True
        out.findings.append(
            Finding(
                kind="missed_trip",
                start=start,
                end=end,
                evidence=MissedTrip(pattern, watched_until),
                rules_time=start,
                operator=operator,
                line=network.lines[line].id,
                trip=network.trip_id(trip),
                service_date=day.date,
                timetable_version=network.version,
                places=network.stop_places(pattern),
            )
        )
