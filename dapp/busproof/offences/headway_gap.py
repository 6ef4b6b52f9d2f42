"""`headway_gap`: on a frequency-based line, too long a wait between departures."""

from collections.abc import Iterator

import numpy as np

from busproof.arithmetic.columns import Flags, Ints
from busproof.offences.finding import Judgement, on_line
from busproof.tracking.days import STRAY, UNTRACKED, ServiceDay
from busproof.tracking.watch import Watch
from busproof.wire.notices import HeadwayGap
from busproof.wire.timetable import TIME_S_MAX

_MINUTES = TIME_S_MAX // 60 + 1
_CONFIRM_MINUTES = 10  # A departure shows only once the bus has made some way.
_DEPARTURE_ERROR_S = 60  # A departure is known only to within a report.
_UNTRACKED_MINUTES = 3  # A vehicle of the line that was lost for so long may have filled the gap.


def judge(day: ServiceDay, trips: list[int], watch: Watch, out: Judgement) -> None:
    """`trips` are the day's frequency-based trips in one direction of one line."""
    network = watch.network
    patterns = network.trip_pattern[trips]
    pattern, line = int(patterns[0]), int(network.trip_line[trips[0]])
    if watch.operator_of(line) is None or not network.has_shape[patterns].all():
        return
    promised_s = _promised_s(trips, watch)
    watched = watch.watched(day.start, day.start + (_MINUTES + _CONFIRM_MINUTES) * 60, line)
    judged = (promised_s > 0) & watched[:_MINUTES] & watched[_CONFIRM_MINUTES:][:_MINUTES]
    departures = day.departures(int(network.course[pattern]))
    shortest_s = int(promised_s[judged].min(initial=TIME_S_MAX))
    for start, end in _gaps(day.start, judged, departures):
        if end - start <= shortest_s:
            continue
        rules = watch.rules_at(start).timetable
        headway_s = int(promised_s[(start - day.start) // 60 : (end - day.start + 59) // 60].max())
        limit_s = headway_s * rules.headway_percent // 100
        if not rules.judge_absence or end - start <= limit_s + _DEPARTURE_ERROR_S:
            continue
        if (
            day.doubt_minutes(UNTRACKED, line, start, end) >= _UNTRACKED_MINUTES
            or day.doubt_minutes(STRAY, line, start, end) * 60 >= headway_s
        ):
            out.not_assessed["gap_in_doubt"] += 1
            continue
        evidence = HeadwayGap(pattern, headway_s, end - start, limit_s)
        out.findings.append(on_line(watch, day, pattern, "headway_gap", (start, end), evidence))


def _promised_s(trips: list[int], watch: Watch) -> Ints:
    """The headway in each minute of the day, or 0. Where promises overlap, the shortest counts."""
    promised_s = np.zeros(_MINUTES, np.int64)
    windows = [window for trip in trips for window in watch.network.frequencies[trip]]
    for window in sorted(windows, key=lambda window: -window.headway_s):
        promised_s[window.start_s // 60 : window.end_s // 60] = window.headway_s
    return promised_s


def _gaps(
    day_start: int, judged: Flags, departures: list[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """The spans within judged minutes in which no bus can have left."""
    edges = np.flatnonzero(np.diff(judged, prepend=False, append=False)) * 60 + day_start
    for first, last in edges.reshape(-1, 2).tolist():
        quiet_from = first
        for earliest, latest in [*departures, (last, last)]:
            if min(earliest, last) > quiet_from:
                yield quiet_from, min(earliest, last)
            quiet_from = max(quiet_from, latest)
            if quiet_from >= last:
                break
