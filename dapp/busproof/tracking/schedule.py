"""A departure's published times, and how far a run was from them."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.tracking.visits import UNSEEN, Passage
from busproof.wire.timetable import Timing

EARLY_S_MAX = 900  # Past this, a wrong trip id is likelier than a bus so early.
LATE_S_MAX = 3600  # Likewise for one so late.


@dataclass(frozen=True)
class Schedule:
    """A departure's times at each stop, or UNSEEN, and which stops are promised ones."""

    arrival: Ints
    departure: Ints
    timepoint: Flags
    set_down_only: Flags

    @classmethod
    def of(cls, timing: Timing, start: int) -> "Schedule":
        offsets = ints([timing.arrival_s, timing.departure_s])
        arrival, departure = np.where(offsets < 0, UNSEEN, offsets + start)
        timepoint, set_down_only = np.zeros((2, len(arrival)), np.bool_)
        timepoint[timing.timepoints] = set_down_only[list(timing.set_down_only)] = True
        return cls(arrival, departure, timepoint, set_down_only)

    def without(self, stops: Flags) -> "Schedule":
        arrival, departure = np.where(stops, UNSEEN, (self.arrival, self.departure))
        return Schedule(arrival, departure, self.timepoint & ~stops, self.set_down_only)


def deviations_s(passage: Passage, schedule: Schedule) -> tuple[Flags, Ints]:
    """Which stops have a time and a visit; and the delay there, 0 within the scheduled dwell."""
    reached = np.where(passage.arrival == UNSEEN, passage.departure, passage.arrival)
    late_s = np.maximum(reached - schedule.departure, 0)
    # The last stop has no departure, so it cannot be early.
    early_s = np.minimum(passage.departure - schedule.departure, 0) * (passage.departure != UNSEEN)
    return passage.seen & (schedule.departure != UNSEEN), late_s + early_s


def lapses_s(passage: Passage, schedule: Schedule) -> tuple[Flags, Ints]:
    """The same, but where nobody boards, no bus need wait for its time."""
    known, deviation_s = deviations_s(passage, schedule)
    return known, np.where(schedule.set_down_only, np.maximum(deviation_s, 0), deviation_s)
