"""`service_shortfall`: a line delivered too little of a day's planned distance."""

import numpy as np

from busproof.arithmetic.columns import Ints, ints, starts_of
from busproof.offences.finding import Judgement, on_line
from busproof.tracking.days import STRAY, UNTRACKED, ServiceDay
from busproof.tracking.watch import Watch
from busproof.wire.notices import LineDay, Shortfall
from busproof.wire.rules import Band


def judge(
    day: ServiceDay, line: int, by_headway: list[int], watch: Watch, out: Judgement
) -> LineDay | None:
    """The line's day, or None if nothing was planned while this timetable was in force.

    Only a line with frequencies is fined here; one with timed trips answers for each trip.
    """
    network = watch.network
    trip, start = _departures(day, line, by_headway, watch)
    in_force = (start >= watch.since) & (start < watch.until)
    if not in_force.any():
        return None
    trip, start = trip[in_force], start[in_force]
    pattern = network.trip_pattern[trip]
    length_m, duration_s = network.length_dm[pattern] // 10, network.trip_duration_s[trip]
    planned_m, delivered_m = int(length_m.sum()), int(day.delivered_m[line])
    first, last = int(start.min()), int((start + duration_s).max())
    rules, operator = watch.rules_at(first), watch.operator_of(line)

    # Whatever could have been run unseen counts as delivered, for the purpose of a fine.
    dark = starts_of(ints(~watch.watched(first, last + 60, line)))
    unwatched = dark[(start + duration_s) // 60 - first // 60 + 1] > dark[start // 60 - first // 60]
    unwatched_m = int(length_m[unwatched].sum())
    minutes = sum(day.doubt_minutes(kind, line, first, last) for kind in (UNTRACKED, STRAY))
    untracked_m = minutes * 60 * planned_m // max(int(duration_s.sum()), 1)
    bands = rules.tariff.service_shortfall
    band = _band(bands, delivered_m + unwatched_m + untracked_m, planned_m)

    reason = None
    if not rules.timetable.judge_absence:
        reason = "partial_recording"
    elif not in_force.all():
        reason = "timetable_changed" if watch.follows_another or watch.has_ended else "not_watched"
    elif not network.has_shape[pattern].all():
        reason = "no_shape"
    elif operator is None:
        reason = "no_operator"
    elif band is None and unwatched_m:
        reason = "not_watched"
    elif band is None and _band(bands, delivered_m, planned_m):
        reason = "untracked_driving"
    elif band and by_headway:
        evidence, span = Shortfall(planned_m, delivered_m, band.below_percent), (first, last)
        finding = on_line(watch, day, int(pattern[0]), "service_shortfall", span, evidence)
        out.findings.append(finding)
    return LineDay(network.lines[line].id, operator, planned_m, delivered_m, reason)


def _departures(
    day: ServiceDay, line: int, by_headway: list[int], watch: Watch
) -> tuple[Ints, Ints]:
    """The trip and start of each planned departure, with frequencies spelt out."""
    timed = day.timed_course // 2 == line
    trips, starts = [day.timed[timed]], [day.timed_start[timed]]
    for trip in by_headway:
        for window in watch.network.frequencies[trip]:
            starts.append(day.start + np.arange(window.start_s, window.end_s, window.headway_s))
            trips.append(np.full(len(starts[-1]), trip, np.int64))
    return np.concatenate(trips), np.concatenate(starts)


def _band(bands: tuple[Band, ...], delivered_m: int, planned_m: int) -> Band | None:
    """The lowest band that the share falls below."""
    below = [band for band in bands if delivered_m * 100 < planned_m * band.below_percent]
    return min(below, key=lambda band: band.below_percent, default=None)
