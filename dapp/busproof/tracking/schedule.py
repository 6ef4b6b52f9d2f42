"""A departure's published times, and how far a run was from them."""

from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Flags, Ints
from busproof.tracking.visits import UNSEEN, Passage
from busproof.tracking.watch import Watch

EARLY_S_MAX = 900  # Past this, a wrong trip id is likelier than a bus so early.
LATE_S_MAX = 3600  # Likewise for one so late.


class Schedule(NamedTuple):
    """A departure's times at each stop, or UNSEEN, and which stops are promised ones."""

    arrival: Ints
    departure: Ints
    timepoint: Flags
    set_down_only: Flags

    @classmethod
    def of(cls, watch: Watch, trip: int, start: int) -> "Schedule":
        offsets, kinds = watch.times(int(watch.network.trip_timing[trip]))
        times = offsets.astype(np.int64) + start
        times[offsets < 0] = UNSEEN
        return cls(times[0], times[1], kinds[0], kinds[1])

    def without(self, stops: Flags) -> "Schedule":
        arrival, departure = np.where(stops, UNSEEN, (self.arrival, self.departure))
        return Schedule(arrival, departure, self.timepoint & ~stops, self.set_down_only)


class Delays(NamedTuple):
    """Which stops have a time and a visit; and the delay there, 0 within the scheduled dwell."""

    schedule: Schedule
    known: Flags
    deviation_s: Ints

    @classmethod
    def of(cls, passage: Passage, schedule: Schedule) -> "Delays":
        due = schedule.departure
        # Late by its arrival, and early by its departure. The last stop has none, so is not early.
        deviation_s = np.maximum(passage.reached - due, 0) + np.minimum(passage.left - due, 0)
        return cls(schedule, passage.seen & (due != UNSEEN), deviation_s)

    def typical_s(self) -> int:
        delays_s = self.deviation_s[self.known]
        delays_s.sort()
        return int(delays_s[len(delays_s) // 2]) if len(delays_s) else 0

    def lapses_s(self) -> Ints:
        """The deviations, but where nobody boards, no bus need wait for its time."""
        return self.deviation_s * ~(self.schedule.set_down_only & (self.deviation_s < 0))
