"""How many of the trips due during a recording had their times judged, and why not more."""

from collections import Counter
from collections.abc import Collection, Iterator
from itertools import pairwise

from busproof.wire import notices
from busproof.wire.timetable import Line, Timetable
from busproof_tools.audit.summary import Summary
from busproof_tools.feeds.timetables.summary import has_timepoint
from busproof_web.index.trips import JUDGED, LOW_SHARE, outcome_of

_SPARSE_S = 180
_QUARTER_S = 900
_GAP_S = 3 * 3600  # A longer one parts two recordings.

_Departure = tuple[int, int]  # Its line and stops, as a number, and its start. Twins share one.


class Trips:
    """A trip is due if its middle falls within the recording."""

    def __init__(self, timetable: Timetable, span: tuple[int, int], quarters: list[int]) -> None:
        self._timetable = timetable
        courses: dict[tuple[object, ...], int] = {}
        self._course = [
            courses.setdefault((pattern.line, *(stop.id for stop in pattern.stops)), len(courses))
            for pattern in timetable.patterns
        ]
        self._due: dict[_Departure, int] = {}  # Each with its trip's place in the timetable.
        self._judged: set[_Departure] = set()
        self._seen: set[_Departure] = set()
        recorded = _bridged(sorted(quarters))
        lasts_s = [max(timing.departure_s) for timing in timetable.timings]
        for day in timetable.days:
            services = set(day.services)
            for number, trip in enumerate(timetable.trips):
                if trip.service in services and trip.owed and not trip.frequencies:
                    start = day.start + trip.start_s
                    middle = start + lasts_s[trip.timing] // 2
                    if span[0] <= middle <= span[1] and middle // _QUARTER_S in recorded:
                        self._due[self._course[trip.pattern], start] = number

    def add(self, notice: notices.AnyNotice) -> None:
        for run in notice.runs if isinstance(notice, notices.RunsNotice) else ():
            if run.trip and (start_s := run.scheduled_arrival_s[0]) is not None:
                departure = self._course[run.pattern], run.start + start_s
                self._seen.add(departure)
                if outcome_of(run) == JUDGED:
                    self._judged.add(departure)

    def count(self, summary: Summary) -> None:
        summary.trips_scheduled = len(self._due.keys() | self._judged)
        summary.trips_judged = len(self._judged)
        if summary.trips_scheduled:
            summary.trips_judged_percent = 100 * summary.trips_judged // summary.trips_scheduled

    def warnings(self, summary: Summary, unserved: Collection[Line], gap_s: int) -> Iterator[str]:
        """`gap_s` is the usual time from one fix of a vehicle to its next."""
        if summary.trips_judged >= LOW_SHARE * summary.trips_scheduled:
            return
        timetable, idle = self._timetable, set(unserved)
        causes: Counter[str] = Counter()
        for departure in self._due.keys() - self._judged:
            trip = timetable.trips[self._due[departure]]
            if not has_timepoint(timetable, trip):
                causes["have only approximate times in the timetable, and no timepoint"] += 1
            elif timetable.lines[timetable.patterns[trip.pattern].line] in idle:
                causes["are of lines that no vehicle named"] += 1
            elif gap_s > _SPARSE_S:
                minutes = round(gap_s / 60)
                causes[f"were not followed, as a bus's positions are {minutes} minutes apart"] += 1
            elif departure in self._seen:
                causes["were seen, but with their trip, clock or position in doubt"] += 1
            else:
                causes["had no bus that was seen to run them"] += 1
        ranked = sorted(causes.items(), key=lambda item: (-item[1], item[0]))
        yield (
            f"Times were judged on only {summary.trips_judged_percent}% of the scheduled trips, so "
            "a lack of fines does not show good service. Of the others, "
            f"{'; '.join(f'{count:,} {cause}' for cause, count in ranked)}."
        )


def _bridged(starts: list[int]) -> set[int]:
    found = {start // _QUARTER_S for start in starts}
    for before, after in pairwise(starts):
        if after - before <= _GAP_S:
            found.update(range(before // _QUARTER_S, after // _QUARTER_S))
    return found
