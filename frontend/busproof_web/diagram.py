"""A time-distance diagram, which the page draws as SVG: time runs across, and the route down."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from busproof.wire.notices import Run
from busproof.wire.rules import TimetableRules
from busproof_web.line_day import Trip, Way
from busproof_web.selection import local_midnight
from busproof_web.site import visit
from busproof_web.timekeeping import Floats, passed, times_of

HEIGHT = 1000
_TICKS_MAX = 10
_TICK_STEPS_S = (60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600)
_LABELS_APART_PERCENT = 5.5
_MARGIN_S = 120


class Stroke(NamedTuple):
    """`trip` is None for what only stands in the background."""

    look: str
    points: str
    trip: Trip | None


@dataclass(frozen=True)
class Diagram:
    """The strokes' points are seconds from the left edge, and units of HEIGHT from the top."""

    width_s: int
    ticks: list[tuple[float, int]]  # Per cent across, and the time.
    stops: list[tuple[float, str]]  # Per cent down, and the name.
    strokes: list[Stroke]


def of_day(way: Way, limits: TimetableRules, window: tuple[int, int] | None) -> Diagram:
    start, end = window or span_of(way.on_record)
    seen_until = max((run.end for trip in way.trips for run in trip.runs), default=end)
    if not window:
        end = min(end, max(seen_until, visit().judged_until) + _MARGIN_S)
    shown = [trip for trip in way.trips if trip.start <= end and trip.end >= start]
    planned, run = [], []
    for trip in shown:
        outcome = trip.outcome(limits)
        if len(trip.due):
            look = "plan missed_trip" if outcome == "missed_trip" else "plan"
            points = _points(way, trip, [trip.due], start)
            planned.append(Stroke(look, points, None if trip.runs else trip))
        for each in trip.runs:
            run.append(Stroke(f"run {outcome}", _points(way, trip, [passed(each)], start), trip))
    return _diagram(way, start, end, planned + run)


def of_trip(way: Way, trip: Trip, limits: TimetableRules) -> Diagram:
    """With the runs before and after it in the background."""
    start, end = span_of([trip])
    strokes = [
        Stroke("other", _points(way, other, [passed(run)], start), None)
        for other in way.trips
        for run in other.runs
        if other is not trip and run.start <= end and run.end >= start
    ]
    if len(trip.due):
        strokes.append(Stroke("plan own", _points(way, trip, [trip.due], start), None))
    for run in trip.runs:
        look = f"run own {trip.outcome(limits)}"
        strokes.append(Stroke(look, _points(way, trip, _dwells(run), start), None))
    return _diagram(way, start, end, strokes)


def span_of(trips: Sequence[Trip]) -> tuple[int, int]:
    starts = [each for trip in trips for each in (trip.start, *(run.start for run in trip.runs))]
    ends = [max(trip.end, trip.proof.end if trip.proof else 0) for trip in trips]
    return min(starts) - _MARGIN_S, max(ends) + _MARGIN_S


def _dwells(run: Run) -> list[Floats]:
    return [times_of(run.arrival_s, run.start), times_of(run.departure_s, run.start)]


def _points(way: Way, trip: Trip, times: list[Floats], start: int) -> str:
    across = np.column_stack([way.aligned(trip.pattern, each) for each in times]).ravel() - start
    down = np.repeat(way.places_m * (HEIGHT / max(way.places_m[-1], 1)), len(times))
    points = np.column_stack((across, down))[~np.isnan(across)]
    return " ".join(map(str, points.astype(int).ravel().tolist()))


def _diagram(way: Way, start: int, end: int, strokes: list[Stroke]) -> Diagram:
    width_s = end - start
    step_s = next((s for s in _TICK_STEPS_S if width_s // s < _TICKS_MAX), _TICK_STEPS_S[-1])
    times = range(start + (local_midnight(start) - start) % step_s, end, step_s)
    ticks = [(round(100 * (time - start) / width_s, 2), time) for time in times]
    down = (100 * way.places_m / max(way.places_m[-1], 1)).round(2).tolist()
    stops: list[tuple[float, str]] = []
    for percent, stop in zip(down, way.shape.stops, strict=True):
        has_room = not stops or min(percent - stops[-1][0], 100 - percent) >= _LABELS_APART_PERCENT
        if has_room or stop is way.shape.stops[-1]:
            stops.append((percent, stop.name or stop.id))
    return Diagram(width_s, ticks, stops, [stroke for stroke in strokes if stroke.points])
