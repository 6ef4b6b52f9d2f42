"""One direction of a line's day in figures: by stop, and by hour."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from busproof.wire.rules import TimetableRules
from busproof_web.line_day import Way
from busproof_web.timekeeping import Floats, excess_waits, lateness, passed

_HOUR_S = 3600
_HOURS_MAX = 60


@dataclass
class Record:
    """Of one stop, or one hour. `visits` counts those with a published time, by lateness."""

    visits: Counter[str] = field(default_factory=Counter)
    waited_s2: float = 0
    covered_s: float = 0

    @property
    def late(self) -> int:
        return self.visits["late"] + self.visits["very_late"]

    @property
    def excess_wait_s(self) -> int | None:
        return round(self.waited_s2 / self.covered_s) if self.covered_s else None


@dataclass(frozen=True)
class Records:
    whole: Record
    by_stop: list[Record]
    by_hour: dict[int, Record]


def records_of(way: Way, limits: TimetableRules, midnight: int, has_plan: bool) -> Records:
    """Without the whole plan there is no planned wait to compare with."""
    hours = [Record() for _ in range(_HOURS_MAX)]
    whole, stops = Record(), [Record() for _ in way.shape.stops]
    actual, planned = [], []
    for trip in way.trips:
        stop_of = dict(zip(*way.rows[trip.pattern], strict=True))
        if trip.timing:
            planned.append(_filled(way, way.aligned(trip.pattern, trip.due)))
        for run, delays_s in zip(trip.runs, trip.delays_by_run, strict=True):
            for stop, delay_s in delays_s.items():
                how = lateness(delay_s, limits)
                hour = (run.start + (run.scheduled_departure_s[stop] or 0) - midnight) // _HOUR_S
                whole.visits[how] += 1
                hours[min(max(hour, 0), _HOURS_MAX - 1)].visits[how] += 1
                if stop in stop_of:
                    stops[stop_of[stop]].visits[how] += 1
            if not run.position_rejected:
                row = _filled(way, way.aligned(trip.pattern, passed(run)))
                row[[stop_of[stop] for stop in run.skipped if stop in stop_of]] = np.nan
                actual.append(row)
    if has_plan and actual and planned:
        _add_waits(np.array(actual) - midnight, np.array(planned) - midnight, whole, stops, hours)
    busy = {at: each for at, each in enumerate(hours) if each.visits or each.covered_s}
    return Records(whole, stops, {midnight + at * _HOUR_S: each for at, each in busy.items()})


def _add_waits(
    actual: Floats, planned: Floats, whole: Record, stops: list[Record], hours: list[Record]
) -> None:
    edges = range(0, (len(hours) + 1) * _HOUR_S, _HOUR_S)
    by_hour = np.zeros((2, len(hours)))
    for stop, record in enumerate(stops[:-1]):  # Nobody waits at the last.
        seen, due = (np.sort(t[~np.isnan(t)]) for t in (actual[:, stop], planned[:, stop]))
        found = np.array(excess_waits(seen, due, edges))
        record.waited_s2, record.covered_s = found.sum(axis=1).tolist()
        by_hour += found
    for record, (waited_s2, covered_s) in zip(hours, by_hour.T.tolist(), strict=True):
        record.waited_s2, record.covered_s = waited_s2, covered_s
    whole.waited_s2, whole.covered_s = by_hour.sum(axis=1).tolist()


def _filled(way: Way, times: Floats) -> Floats:
    """With the stops between two known times filled in, as at a steady speed."""
    known = ~np.isnan(times)
    if known.all() or not known.any():
        return times
    between = np.interp(way.places_m, way.places_m[known], times[known], np.nan, np.nan)
    return np.where(known, times, between)
