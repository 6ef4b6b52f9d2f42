"""One run at one stop: which fixes are clear of it, and whether the bus may have called unseen."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Ints, ints
from busproof.tracking.track import ACCURACY, LAT, LON, TIME
from busproof.tracking.visits import Passage
from busproof.wire.rules import TimetableRules
from busproof.wire.timetable import Stop

CLEAR_OF_STOP_DM = 700  # A long bay, a queue of buses and a poor fix.
BRISK_DM_S = 120  # 43 km/h: about the most that a bus averages through a town.
_SILENCE_S = 120  # Long enough to come back to the first stop from a layover down the road.
_SPUR_DM = 20_000  # How far a line leaves its way to serve a stop, and comes back.
_SAME_STREET_DM = 400  # Both carriageways of a wide road.


@dataclass(frozen=True)
class Call:
    """A `row` is a fix of `passage.on_path`."""

    passage: Passage
    path: Ints
    stop: int
    promised: int  # The published time of departure.
    rules: TimetableRules

    @property
    def place(self) -> Stop:
        return self.passage.pattern.stops[self.stop]

    @property
    def clearance_dm(self) -> int:
        """How far from the stop a bus must be, to be surely not serving it. Terminals are large."""
        if self.stop in (0, len(self.passage.stop_dm) - 1):
            return max(CLEAR_OF_STOP_DM, self.rules.terminal_m * 10)
        return CLEAR_OF_STOP_DM

    def spare_dm(self, samples: Ints) -> Ints:
        """How far each sample lies beyond the clearance, at its worst stated accuracy."""
        stop = ints([self.place.lat_e5]), ints([self.place.lon_e5])
        distance_dm = geo.distance_dm(*stop, samples[LAT], samples[LON])
        return ints(distance_dm - self.clearance_dm - samples[ACCURACY] * 10)

    def also_lies(self, row: int, *, after_stop: bool) -> bool:
        """Whether the fix also fits the path on that side of the stop, as on a spur."""
        after_dm = self.path[geometry.ALONG] - self.passage.stop_dm[self.stop]
        across_dm = after_dm if after_stop else -after_dm - self.path[geometry.LENGTH]
        across = self.path[:, (across_dm >= 0) & (across_dm <= _SPUR_DM)]
        if not across.size:
            return False
        _, square = geometry.nearest(across, *self.passage.on_path[LAT : LON + 1, row, None])
        return bool(square[0] <= _SAME_STREET_DM * _SAME_STREET_DM)

    def may_have_been_in_time(self, *, retraced: bool) -> bool:
        """Whether any fix, even one that was taken for a spike, has the bus at the stop on time.

        It may also have called between two fixes: on a street that it retraces, or by coming back
        to its first stop from a layover down the road.
        """
        time, spare_dm = self.passage.samples[TIME], self.spare_dm(self.passage.samples)
        due = time >= self.promised - self.rules.early_s
        not_overdue = time <= self.promised + self.rules.late_s
        if (due & not_overdue & (spare_dm <= 0)).any():
            return True
        gap_s = np.diff(time)
        in_reach = spare_dm[:-1] + spare_dm[1:] <= gap_s * BRISK_DM_S
        unseen = retraced | ((self.stop == 0) & (gap_s > _SILENCE_S))
        return bool((due[1:] & not_overdue[:-1] & in_reach & unseen).any())
