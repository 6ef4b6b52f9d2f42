"""Each device's claimed path through a minute, and where on it the device was at any second."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, clamp, flags, grown, ints, starts_of
from busproof.city.registry import FIXED
from busproof.epochs.epoch import Epoch
from busproof.wire.notice_base import Point

TAIL_FIXES = 4  # Fixes that are kept from earlier minutes.
OWN_HOPS = slice(TAIL_FIXES - 1, None)  # The hops that end in the minute being judged.
TIME, LAT, LON, ACCURACY, SHELTERED = range(5)
FROZEN_DM = 1  # A live receiver never gives the same position twice.
_TAIL_AGE_MAX_S = 1800  # Older fixes say nothing of where a bus can be now.
_SWERVE_DM_S2 = 14  # How hard a bus may brake, speed up or turn between two fixes.
_STAMP_ERROR_S = 1  # Fixes are dated in whole seconds.
_KINK_DM = 300  # How far noise bends a path.
_KINK_DM_S2 = 3  # How far ordinary driving does.
_HOP_ERROR_DM = 1000  # Two poor fixes, erring in opposite directions.
_PACE_CHANGE_DM_S = 50  # How much a bus's speed ordinarily differs from one hop to the next.
_SAME_PACE_THIRDS = 2  # Of a step aside: the paces before and after it differ by less.
_RESUMED_S = 60  # A longer hop means that a report was lost.
_USUAL_ACCURACY_M = 20  # A stated error up to this is within `gps_error_m` already.
_STATED_ERROR_M_MAX = 100  # A liar can state any accuracy, so only this much more is believed.
_STATED_ERROR_PERCENT = 200  # Receivers state one standard deviation.


@dataclass(frozen=True)
class Places:
    """Claimed positions at given seconds, and how far the path between two fixes may be off."""

    lat_e5: Ints
    lon_e5: Ints
    error_dm: Ints
    sheltered: Flags
    frozen: Flags  # The fixes on both sides are the same, to the metre.


class Tracks:
    """Column r is the path of report r, which must have a fix.

    Down a column come the earlier fixes and then the minute's own. Gaps at either end repeat the
    nearest fix, so a hop of no seconds is no hop. Hop k leads from fix k to fix k + 1.
    """

    def __init__(self, epoch: Epoch, tails: Ints) -> None:
        reports, registry = epoch.reports, epoch.registry
        self.device = reports.device
        self.start = epoch.minute * 60
        self.count = np.bincount(reports.fix_report, minlength=len(reports))
        self.first_fix = starts_of(self.count)[:-1]
        points = reports.fix_time, reports.fix_lat_e5, reports.fix_lon_e5
        own = np.array((*points, reports.fix_accuracy_m, epoch.fix_sheltered))
        ranks = np.arange(self.count.max())[:, None]
        own = own.take(self.first_fix + np.minimum(ranks, self.count - 1), axis=1)
        fixed = np.flatnonzero(registry.kind[self.device] == FIXED)
        if len(fixed):
            own[LAT][:, fixed] = registry.lat_e5[self.device[fixed]]
            own[LON][:, fixed] = registry.lon_e5[self.device[fixed]]
            own[ACCURACY][:, fixed] = -1
        tail = tails[self.device].transpose(1, 2, 0)
        self.fresh = tail[TIME, -1] < self.start - _TAIL_AGE_MAX_S
        self.fixes = np.concatenate((np.where(self.fresh, own[:, :1], tail), own), axis=1)
        self.fixes = np.ascontiguousarray(self.fixes)
        self.time, self.lat_e5, self.lon_e5 = time, lat, lon = self.fixes[:ACCURACY]

        self.sheltered = self.fixes[SHELTERED, TAIL_FIXES - 1 :].any(axis=0)
        self.hop_s = time[1:] - time[:-1]
        self.east_dm, self.north_dm = geo.offset_dm(lat[:-1], lon[:-1], lat[1:], lon[1:])
        self.hop_dm = geo.hypot(self.east_dm, self.north_dm)
        rules = epoch.rules.positions.displacement
        self.speed_max_dm_s = rules.speed_max_dm_s
        allowed_dm = self.speed_max_dm_s * self.hop_s + _HOP_ERROR_DM
        self.too_fast = self.hop_dm > allowed_dm  # Too fast, unless a clock was off.
        allowed_dm += self.speed_max_dm_s * rules.clock_slack_s
        self.jump = self.hop_dm > allowed_dm  # Too fast even then.
        # The minute's fastest hop, in thousandths of what clock slack allows.
        self.peak_permille = (self.hop_dm[OWN_HOPS] * 1000 // allowed_dm[OWN_HOPS]).max(axis=0)

    def __len__(self) -> int:
        return len(self.device)

    def index(self, fix: Ints, row: Ints | None = None) -> Ints:
        """Where `take` finds this fix, or the hop from it, of each of these reports (None: all)."""
        return fix * len(self) + (np.arange(len(self)) if row is None else row)

    def fixes_before(self, row: Ints | slice, second: Ints | int) -> Ints:
        """How many of its own fixes each of these reports has before that second of the minute."""
        return ints(np.bitwise_count(self._seconds[row] & (1 << second) - 1))

    def points(self, row: int) -> list[Point]:
        """The path of one report, with its tail."""
        fixes = self.fixes[:ACCURACY, :, row].T.tolist()
        return list(dict.fromkeys(map(Point._make, fixes)))

    @cached_property
    def error_dm(self) -> Ints:
        """For each fix, the error that its receiver states, or that a jump or a kink betrays."""
        hop_s, hop_dm = self.hop_s, np.array((self.east_dm, self.north_dm))
        before_s, after_s = hop_s[:-1], hop_s[1:]
        turn = np.abs(hop_dm[:, :-1] * after_s - hop_dm[:, 1:] * before_s)
        turn = np.maximum(turn[0], turn[1]) + np.minimum(turn[0], turn[1]) // 2  # Its length.
        error_dm = stated_error_dm(self.fixes[ACCURACY])
        error_dm[1:] += np.where(self.too_fast, self.hop_dm, 0)
        kink_dm = (
            turn // np.maximum(before_s + after_s, 1) - _KINK_DM - _KINK_DM_S2 * before_s * after_s
        )
        error_dm[1:-1] += np.maximum(kink_dm, 0)
        # The last fix has no neighbour yet, so it is set against the pace that led up to it.
        last = self.index(self.count + (TAIL_FIXES - 1))
        pair = last - 2 * len(self)
        before_s, after_s = before_s.take(pair), after_s.take(pair)
        kink_dm = turn.take(pair) // np.maximum(before_s, 1) - 2 * (
            _KINK_DM + _KINK_DM_S2 * after_s * after_s
        )
        error_dm.reshape(-1)[last] += np.maximum(kink_dm, 0)
        return error_dm

    def step_aside(self) -> Flags:
        """Which paths step aside and carry on as before, which a lone spike does not.

        One that resumes after a lost report may have done so unseen.
        """
        hop_s = self.hop_s
        span_s = np.maximum(hop_s, 1)
        hop_dm = np.array((self.east_dm, self.north_dm))
        speed = hop_dm // span_s
        # How far each hop ends from where the pace before it, or after it, would have led.
        back = hop_dm[:, 1:-1] - speed[:, :-2] * hop_s[1:-1]
        forth = hop_dm[:, 1:-1] - speed[:, 2:] * hop_s[1:-1]
        step_dm = np.minimum(np.abs(back).max(axis=0), np.abs(forth).max(axis=0))
        steps = step_dm > _HOP_ERROR_DM + _PACE_CHANGE_DM_S * hop_s[1:-1]
        steps &= 3 * np.abs(back - forth).max(axis=0) < _SAME_PACE_THIRDS * step_dm
        steps &= hop_s[:-2] * hop_s[2:] > 0
        return flags(steps.any(axis=0) | (hop_s[TAIL_FIXES - 1] > _RESUMED_S))

    @cached_property
    def _seconds(self) -> Ints:
        """For each report, a mask with one bit for each second that has a fix."""
        return ints(np.bitwise_or.reduce(1 << self.time[TAIL_FIXES:] - self.start, axis=0))

    def locate(self, row: Ints, time: Ints) -> Places:
        """Where these reports claim to be at these times.

        Before the last fix of the tail or after the minute's last, the error grows at top speed.
        """
        earlier = self.fixes_before(row, np.maximum(time - self.start, 0))
        hop = self.index(np.minimum(earlier, self.count[row] - 1) + (TAIL_FIXES - 1), row)
        end = hop + len(self)
        hop_s, hop_dm = self.hop_s.take(hop), self.hop_dm.take(hop)
        since_s = time - self.time.take(hop)
        gone_s = np.minimum(np.maximum(since_s, 0), hop_s)
        left_s, span_s = hop_s - gone_s, np.maximum(hop_s, 1)
        lat_e5, lon_e5 = self.lat_e5.take(hop), self.lon_e5.take(hop)
        east_e5 = self.lon_e5.take(end) - lon_e5
        east_e5 -= 360_00000 * (east_e5 > 180_00000) - 360_00000 * (east_e5 < -180_00000)
        error_dm = np.minimum(
            gone_s * left_s * (_SWERVE_DM_S2 // 2),
            np.minimum(gone_s, left_s) * (2 * self.speed_max_dm_s),
        )
        error_dm += np.abs(since_s - gone_s) * self.speed_max_dm_s
        error_dm += hop_dm * _STAMP_ERROR_S // span_s
        error_dm += np.maximum(self.error_dm.take(hop), self.error_dm.take(end))
        sheltered = self.fixes[SHELTERED]
        return Places(
            lat_e5 + (self.lat_e5.take(end) - lat_e5) * gone_s // span_s,
            lon_e5 + east_e5 * gone_s // span_s,
            error_dm,
            sheltered.take(hop) + sheltered.take(end) > 0,
            hop_dm <= FROZEN_DM,
        )


def stated_error_dm(accuracy_m: Ints) -> Ints:
    """What a receiver's own word adds to the error."""
    stated_m = clamp(accuracy_m - _USUAL_ACCURACY_M, 0, _STATED_ERROR_M_MAX)
    return stated_m * (_STATED_ERROR_PERCENT // 10)


class Tails:
    """The last TAIL_FIXES fixes of every device."""

    def __init__(self) -> None:
        self._fixes = np.zeros((0, SHELTERED + 1, TAIL_FIXES), np.int64)

    def extend(self, epoch: Epoch) -> Tracks:
        self._fixes = grown(self._fixes, len(epoch.registry))
        tracks = Tracks(epoch, self._fixes)
        last = tracks.index(tracks.count + np.arange(TAIL_FIXES)[:, None])
        tails = tracks.fixes.reshape(SHELTERED + 1, -1).take(last, axis=1)
        self._fixes[tracks.device] = tails.transpose(2, 0, 1)
        return tracks

    def last(self, number: int) -> Point | None:
        if number < len(self._fixes) and self._fixes[number, TIME, -1]:
            return Point._make(self._fixes[number, :ACCURACY, -1].tolist())
        return None
