"""`missed_trip`: a scheduled trip that no vehicle ran, and none could have run unseen."""

from collections import Counter

from busproof.offences.finding import Finding, on_line
from busproof.tracking.days import STRAY, UNASSIGNED, ServiceDay
from busproof.tracking.watch import Watch
from busproof.wire.notices import MissedTrip

_LEAD_S = 300  # A bus may have set off this early.
_UNASSIGNED_MINUTES = 3  # Of a vehicle on the line with no trip. Signing on takes a minute or two.
_RUN_UNSEEN_PERCENT = (
    50  # Of the trip's time: a vehicle that drove near the line so long may be it.
)


def judge(day: ServiceDay, trip: int, watch: Watch, not_assessed: Counter[str]) -> Finding | None:
    """For a trip whose time is up. One that a vehicle named waits for the end of the day."""
    network, start, end = watch.network, day.start_of(trip), day.end_of(trip)
    if day.served_by[trip] or day.claimed_by[trip] or not watch.since <= start < watch.until:
        return None
    # A trip without one promised time is a template, whose start means nothing.
    if not network.timing(int(network.trip_timing[trip])).timepoints:
        return None
    rules, line = watch.rules_at(start).timetable, int(network.trip_line[trip])
    watched_until = max(end, start + rules.missed_after_s)
    window = start - _LEAD_S, end + rules.missed_after_s
    enough_minutes = max((end - start) * _RUN_UNSEEN_PERCENT // 100 // 60, 1)
    if not rules.judge_absence:
        not_assessed["partial_recording"] += 1
    elif not watch.watched(start, watched_until).all():
        not_assessed["not_watched"] += 1
    elif (
        day.in_doubt[trip]
        or day.doubt_minutes(UNASSIGNED, line, *window) >= min(_UNASSIGNED_MINUTES, enough_minutes)
        or day.doubt_minutes(STRAY, line, *window) >= enough_minutes
    ):
        not_assessed["unassigned_vehicle"] += 1
    elif watch.operator_of(line) is None:
        not_assessed["no_operator"] += 1
    else:
        pattern, name = int(network.trip_pattern[trip]), network.trip_id(trip)
        evidence = MissedTrip(pattern, watched_until)
        return on_line(watch, day, pattern, "missed_trip", (start, end), evidence, name)
    return None
