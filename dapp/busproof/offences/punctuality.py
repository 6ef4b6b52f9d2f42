"""`late` and `early`. A fine rests on a fix that proves it, never on an interpolated time."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo, geometry
from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.tracking import track
from busproof.tracking.track import ACCURACY, LAT, LON, TIME
from busproof.tracking.visits import UNSEEN, Passage
from busproof.wire.notice_base import Point
from busproof.wire.notices import OffSchedule
from busproof.wire.rules import TimetableRules
from busproof.wire.timetable import Timing

EARLY_S_MAX = 900  # Past these, a wrong trip id is likelier than a bus so far off its times.
LATE_S_MAX = 3600
_CLEAR_OF_STOP_DM = 700
_ONWARD_DM = 3000
_CATCH_UP_DM_S = 120
_SPEED_DM_S_MAX = 350
_SILENCE_S = 120
_SPUR_DM = 20_000
_SAME_STREET_DM = 400
_CONTEXT_SAMPLES = 8


@dataclass(frozen=True)
class Schedule:
    """A departure's times at each stop, or UNSEEN, and which stops are promised ones."""

    arrival: Ints
    departure: Ints
    timepoint: Flags

    @classmethod
    def of(cls, timing: Timing, start: int) -> "Schedule":
        offsets = ints([timing.arrival_s, timing.departure_s])
        arrival, departure = np.where(offsets < 0, UNSEEN, offsets + start)
        timepoint = np.zeros(len(arrival), np.bool_)
        timepoint[timing.timepoints] = True
        return cls(arrival, departure, timepoint)

    def without(self, stops: Flags) -> "Schedule":
        arrival, departure = np.where(stops, UNSEEN, (self.arrival, self.departure))
        return Schedule(arrival, departure, self.timepoint & ~stops)


def deviations_s(passage: Passage, schedule: Schedule) -> tuple[Flags, Ints]:
    """Which stops have a time and a visit; and the delay there, 0 within the scheduled dwell."""
    reached = np.where(passage.arrival == UNSEEN, passage.departure, passage.arrival)
    late_s = np.maximum(reached - schedule.departure, 0)
    # The last stop has no departure, so it cannot be early.
    early_s = np.minimum(passage.departure - schedule.departure, 0) * (passage.departure != UNSEEN)
    return passage.seen & (schedule.departure != UNSEEN), late_s + early_s


def breach_at(
    passage: Passage, path: Ints, schedule: Schedule, stop: int, late: bool, rules: TimetableRules
) -> tuple[int, OffSchedule] | None:
    """The sample that proves a suspected breach, and the evidence; or None if none does."""
    promised = int(schedule.departure[stop])
    row = _last_short(passage, stop, rules) if late else _first_past(passage, stop, rules)
    if row is None:
        return None
    delay_s = int(passage.on_path[TIME, row]) - promised
    limit_s = rules.late_s if late else rules.early_s
    if (delay_s if late else -delay_s) <= limit_s:
        return None
    # A bus that leaves its first stop late was of course there in time.
    if stop or not late:
        retraced = _is_on_other_side(passage, path, row, stop, late)
        if _may_have_called(passage, stop, promised, retraced, rules):
            return None
    place = passage.pattern.stops[stop]
    by_arrival = late and passage.arrival[stop] != UNSEEN
    around = passage.on_path[:, max(row - _CONTEXT_SAMPLES, 0) : row + _CONTEXT_SAMPLES]
    return row, OffSchedule(
        pattern=passage.track.pattern,
        stop_id=place.id,
        stop_name=place.name,
        stop_sequence=place.sequence,
        lat_e5=place.lat_e5,
        lon_e5=place.lon_e5,
        promised=promised,
        actual=int((passage.arrival if by_arrival else passage.departure)[stop]),
        delay_s=delay_s,
        limit_s=limit_s,
        proof=Point(*passage.on_path[: LON + 1, row].tolist()),
        track=track.points(around),
    )


def _clearance_dm(passage: Passage, stop: int, rules: TimetableRules) -> int:
    """How far from a stop a bus must be, to be surely not serving it. Terminals are large."""
    at_end = stop in (0, len(passage.stop_dm) - 1)
    return max(_CLEAR_OF_STOP_DM, rules.terminal_m * 10 * at_end)


def _spare_dm(passage: Passage, samples: Ints, stop: int, rules: TimetableRules) -> Ints:
    """How far each sample lies beyond the stop's clearance."""
    place = passage.pattern.stops[stop]
    distance_dm = geo.distance_dm(
        ints([place.lat_e5]), ints([place.lon_e5]), samples[LAT], samples[LON]
    )
    return ints(distance_dm - _clearance_dm(passage, stop, rules) - samples[ACCURACY] * 10)


def _clear_of(passage: Passage, stop: int, rules: TimetableRules) -> Flags:
    return _spare_dm(passage, passage.on_path, stop, rules) > 0


def _is_on_other_side(passage: Passage, path: Ints, row: int, stop: int, late: bool) -> bool:
    """Whether the sample also lies on the path across the stop, as on a spur driven both ways."""
    after_dm = path[geometry.ALONG] - passage.stop_dm[stop]
    across_dm = after_dm if late else -after_dm - path[geometry.LENGTH]
    across = path[:, (across_dm >= 0) & (across_dm <= _SPUR_DM)]
    if not across.size:
        return False
    _, square = geometry.nearest(across, *passage.on_path[LAT : LON + 1, row, None])
    return bool(square[0] <= _SAME_STREET_DM * _SAME_STREET_DM)


def _may_have_called(
    passage: Passage, stop: int, promised: int, retraced: bool, rules: TimetableRules
) -> bool:
    """Whether any fix, even one that was taken for a spike, has the bus at the stop on time.

    It may also have called between two fixes: on a street that it retraces, or by coming back to
    its first stop from a layover down the road.
    """
    time, spare_dm = passage.samples[TIME], _spare_dm(passage, passage.samples, stop, rules)
    due, not_overdue = time >= promised - rules.early_s, time <= promised + rules.late_s
    if (due & not_overdue & (spare_dm <= 0)).any():
        return True
    gap_s = np.diff(time)
    in_reach = spare_dm[:-1] + spare_dm[1:] <= gap_s * _CATCH_UP_DM_S
    unseen = retraced | ((stop == 0) & (gap_s > _SILENCE_S))
    return bool((due[1:] & not_overdue[:-1] & in_reach & unseen).any())


def _last_short(passage: Passage, stop: int, rules: TimetableRules) -> int | None:
    """The last sample before the bus reached the stop or, at the first stop, left it."""
    if stop == 0:
        short = passage.farthest <= passage.stop_dm[0] + _CLEAR_OF_STOP_DM
    else:
        short = passage.farthest < passage.stop_dm[stop] - _clearance_dm(passage, stop, rules)
        short &= _clear_of(passage, stop, rules)
    rows = np.flatnonzero(short[:-1])
    if not len(rows):
        return None
    row = int(rows[-1])
    time, lat_e5, lon_e5 = passage.on_path[: LON + 1]
    # A fix that stands still and then leaps was frozen, and says nothing after its first time.
    differs = np.flatnonzero((lat_e5[:row] != lat_e5[row]) | (lon_e5[:row] != lon_e5[row]))
    first = int(differs[-1]) + 1 if len(differs) else 0
    speed_dm_s = (passage.farthest[row + 1] - passage.farthest[row]) // (time[row + 1] - time[row])
    if first < row and speed_dm_s > _CATCH_UP_DM_S:
        return first
    return row if speed_dm_s <= _SPEED_DM_S_MAX else None


def _first_past(passage: Passage, stop: int, rules: TimetableRules) -> int | None:
    """The first sample after the bus had left the stop for good, if it then kept going.

    A bus may wait out its time a little beyond the stop, so that is where leaving is measured.
    """
    beyond_dm = passage.stop_dm[stop] + max(_clearance_dm(passage, stop, rules), _ONWARD_DM // 2)
    rows = np.flatnonzero((passage.nearest > beyond_dm) & _clear_of(passage, stop, rules))
    if not len(rows) or passage.farthest[-1] < passage.stop_dm[stop] + _ONWARD_DM:
        return None
    return int(rows[0])
