"""Punctuality and excess wait, by stop and by hour. They describe the runs, and price nothing."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from busproof.wire.notices import Run
from busproof.wire.rules import TimetableRules
from busproof.wire.timetable import Timing

LATENESS = ("on_time", "late", "very_late", "early", "untimed", "silent")
VERY_LATE_TIMES = 2  # Of the limit.
_PASSAGES_MIN = 4  # Two bunched buses alone would look like a fine service.

Floats = NDArray[np.float64]


def lateness(delay_s: int | None, limits: TimetableRules) -> str:
    if delay_s is None:
        return "untimed"
    if delay_s > limits.late_s:
        return "very_late" if delay_s > VERY_LATE_TIMES * limits.late_s else "late"
    return "early" if delay_s < -limits.early_s else "on_time"


def stop_times_s(timing: Timing) -> list[int | None]:
    """When a trip is due to leave each stop, after its start."""
    pairs = zip(timing.arrival_s, timing.departure_s, strict=True)
    return [max(pair) if max(pair) >= 0 else None for pair in pairs]


def times_of(offsets_s: Sequence[int | None], start: int) -> Floats:
    """With NaN for None."""
    times: Floats = np.array(offsets_s, float) + start
    return times


def passed(run: Run) -> Floats:
    """When it left each stop, or came to the last, with NaN where that was not seen."""
    return np.fmax(times_of(run.arrival_s, run.start), times_of(run.departure_s, run.start))


def delay_at(run: Run, stop: int) -> int | None:
    """As the back-end counts it: late by the arrival, or early by the departure."""
    due, came, left = run.scheduled_departure_s[stop], run.arrival_s[stop], run.departure_s[stop]
    reached = left if came is None else came
    if due is None or reached is None:
        return None
    return max(reached - due, 0) + (0 if left is None else min(left - due, 0))


def excess_waits(actual: Floats, planned: Floats, edges: Sequence[int]) -> tuple[Floats, Floats]:
    """Between each two edges at one stop: the waiting beyond the plan, and the time it covers.

    Their ratio is the excess wait of a passenger who comes at random. Both lists of passages are
    sorted. Time before the first or after the last of either is left out.
    """
    if len(actual) < _PASSAGES_MIN or len(planned) < 2:
        return np.zeros(len(edges) - 1), np.zeros(len(edges) - 1)
    first = max(actual[0], planned[0])
    times = np.clip(edges, first, max(min(actual[-1], planned[-1]), first))
    return np.diff(_waited(actual, times) - _waited(planned, times)), np.diff(times)


def _waited(passages: Floats, times: Floats) -> Floats:
    """The waits of all who came from the first passage up to each time, at one a second."""
    whole = np.append(0, np.cumsum(np.diff(passages) ** 2 / 2))
    following = np.minimum(np.searchsorted(passages, times), len(passages) - 1)
    waited: Floats = whole[following] - (passages[following] - times) ** 2 / 2
    return waited
