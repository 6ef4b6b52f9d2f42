"""One run at one stop: which fixes are clear of it, and whether the bus may have called unseen."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Ints, ints
from busproof.tracking.track import ACCURACY, ALONG, LAT, LON, OFF_PATH, OFFSET, TIME, mirrored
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
    place: Stop
    promised: int  # The published time of departure.
    rules: TimetableRules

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
        """Whether the fix also fits the path on that side of the stop, as on a spur.

        A loop's entry lies by its exit, so all that the next or last hop spans is tried too.
        """
        along_dm, stop_dm = self.passage.on_path[ALONG], self.passage.stop_dm[self.stop]
        hop_dm = np.abs(along_dm[max(row - 2, 0) : row + 3] - stop_dm).max()
        after_dm = self.path[geometry.ALONG] - stop_dm
        across_dm = after_dm if after_stop else -after_dm - self.path[geometry.LENGTH]
        across = self.path[:, (across_dm >= 0) & (across_dm <= max(_SPUR_DM, hop_dm))]
        if not across.size:
            return False
        _, square = geometry.nearest(across, *self.passage.on_path[LAT : LON + 1, row, None])
        fits_dm = max(_SAME_STREET_DM, isqrt(int(self.passage.on_path[OFFSET, row])))
        return bool(square[0] <= fits_dm * fits_dm)

    def least_dm_after(self, row: int, within_s: int) -> int:
        """The least progress that any fix shows from this one on, even one that was set aside."""
        passage, since = self.passage, self.passage.on_path[TIME, row]
        time, along_dm = passage.samples[[TIME, ALONG]]
        later = (time >= since) & (time <= since + within_s) & (along_dm != OFF_PATH)
        if passage.end_to_end:
            later &= time <= max(passage.on_path[TIME, -1], since)  # Then the next run begins.
        return int(np.maximum(along_dm, mirrored(along_dm))[later].min())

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
