"""Each device's claimed path through a minute, and where on it the device was at any second."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, Narrow, blocks, clamp, flags, ints, starts_of
from busproof.city.registry import FIXED
from busproof.epochs.epoch import Epoch
from busproof.wire.notice_base import Point

TAIL_FIXES = 4  # Fixes that are kept from earlier minutes.
OWN_HOPS = slice(TAIL_FIXES - 1, None)  # The hops that end in the minute being judged.
FROZEN_DM = 1  # A live receiver never gives the same position twice.
ANYWHERE_DM = 1 << 29  # More than any distance on earth, so no larger error says more.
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
_REPORTS_PER_PASS = 1024
# Of a fix: its time, latitude, longitude and accuracy, and whether it lies in a zone.
_FIX_TYPES = np.int64, np.int32, np.int32, np.int32, np.bool_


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

    Hops are narrow: none is over 1,860 s, or ANYWHERE_DM.
    """

    time: Ints
    lat_e5: Narrow
    lon_e5: Narrow
    accuracy_m: Narrow
    in_zone: Flags

    def __init__(self, epoch: Epoch, tails: list[NDArray[Any]]) -> None:
        reports = epoch.reports
        self.device = reports.device
        self.start = epoch.minute * 60
        self.count = np.bincount(reports.fix_report, minlength=len(reports))
        self.first_fix = starts_of(self.count)[:-1]
        self.fresh = tails[0][-1].take(self.device) < self.start - _TAIL_AGE_MAX_S
        self.fixes = self._gather(epoch, tails)
        self.time, self.lat_e5, self.lon_e5, self.accuracy_m, self.in_zone = self.fixes
        self.sheltered = self.in_zone[TAIL_FIXES - 1 :].any(axis=0)

        self.hop_s = (self.time[1:] - self.time[:-1]).astype(np.int32)
        hops = np.zeros((3, *self.hop_s.shape), np.int32)
        for rows in blocks(len(self), _REPORTS_PER_PASS):
            lat, lon = ints(self.lat_e5[:, rows]), ints(self.lon_e5[:, rows])
            east_dm, north_dm = geo.offset_dm(lat[:-1], lon[:-1], lat[1:], lon[1:])
            hops[0, :, rows], hops[1, :, rows] = east_dm, north_dm
            hops[2, :, rows] = geo.hypot(east_dm, north_dm)
        self.offset_dm: Narrow = hops[:2]  # East, and north.
        self.hop_dm: Narrow = hops[2]
        rules = epoch.rules.positions.displacement
        self.speed_max_dm_s = rules.speed_max_dm_s
        allowed_dm = self.speed_max_dm_s * self.hop_s + _HOP_ERROR_DM
        self.too_fast = self.hop_dm > allowed_dm  # Too fast, unless a clock was off.
        allowed_dm += self.speed_max_dm_s * rules.clock_slack_s
        self.jump = self.hop_dm > allowed_dm  # Too fast even then.
        # The minute's fastest hop, in thousandths of what clock slack allows.
        own_dm = ints(self.hop_dm[OWN_HOPS])
        self.peak_permille = (own_dm * 1000 // allowed_dm[OWN_HOPS]).max(axis=0)

    def _gather(self, epoch: Epoch, tails: list[NDArray[Any]]) -> list[NDArray[Any]]:
        """A table for each of _FIX_TYPES."""
        reports, registry = epoch.reports, epoch.registry
        own = self.own_fixes
        points = reports.fix_time, reports.fix_lat_e5, reports.fix_lon_e5
        columns = *points, reports.fix_accuracy_m, epoch.fix_sheltered
        tables = [
            np.concatenate((tail.take(self.device, axis=1), column.take(own)), dtype=tail.dtype)
            for tail, column in zip(tails, columns, strict=True)
        ]
        if len(fixed := np.flatnonzero(registry.kind[self.device] == FIXED)):
            enrolled = registry.lat_e5[self.device[fixed]], registry.lon_e5[self.device[fixed]], -1
            for table, values in zip(tables[1:4], enrolled, strict=True):
                table[TAIL_FIXES:, fixed] = values
        if len(fresh := np.flatnonzero(self.fresh)):
            for table in tables:
                table[:TAIL_FIXES, fresh] = table[TAIL_FIXES, fresh]
        return tables

    @property
    def own_fixes(self) -> Ints:
        """For the tables' rows from TAIL_FIXES on, where each fix stands among those of Reports."""
        return ints(
            self.first_fix + np.minimum(np.arange(self.count.max())[:, None], self.count - 1)
        )

    def __len__(self) -> int:
        return len(self.device)

    def index(self, fix: Ints, row: Ints | None = None) -> Ints:
        """Where `take` finds this fix, or the hop from it, of each of these reports (None: all)."""
        return fix * len(self) + (np.arange(len(self)) if row is None else row)

    def fixes_before(self, row: Ints | slice, second: Ints | int) -> Ints:
        """How many of its own fixes each of these reports has before that second of the minute."""
        return ints(np.bitwise_count(self._seconds[row] & (1 << second) - 1))

    def fixes_of(self, row: int) -> list[Point]:
        """The column of one report, repeats included."""
        columns = (table[:, row].tolist() for table in (self.time, self.lat_e5, self.lon_e5))
        return list(map(Point, *columns))

    def points(self, row: int) -> list[Point]:
        """The path of one report, with its tail."""
        return list(dict.fromkeys(self.fixes_of(row)))

    @cached_property
    def _turn(self) -> Ints:
        """For each hop and the next, about how far their velocities differ, times both times."""
        turn = np.zeros((len(self.hop_s) - 1, len(self)), np.int64)
        for rows in blocks(len(self), _REPORTS_PER_PASS):
            hop_s, hop_dm = ints(self.hop_s[:, rows]), ints(self.offset_dm[..., rows])
            east, north = np.abs(hop_dm[:, :-1] * hop_s[1:] - hop_dm[:, 1:] * hop_s[:-1])
            turn[:, rows] = np.maximum(east, north) + (np.minimum(east, north) >> 1)
        return turn

    @cached_property
    def error_dm(self) -> Narrow:
        """For each fix, the error that its receiver states, or that a jump or a kink betrays."""
        before_s, after_s, turn = self.hop_s[:-1], self.hop_s[1:], self._turn
        error_dm = stated_error_dm(self.accuracy_m)
        hop = np.flatnonzero(self.too_fast)
        error_dm.reshape(-1)[hop + len(self)] += self.hop_dm.take(hop)
        # Few turns are so sharp that they are worth a division.
        span_s = np.maximum(before_s + after_s, 1)
        usual_dm = _KINK_DM + _KINK_DM_S2 * before_s * after_s
        pair = np.flatnonzero(turn > ints(usual_dm) * span_s)
        kink_dm = turn.take(pair) // span_s.take(pair) - usual_dm.take(pair)
        error_dm.reshape(-1)[pair + len(self)] += kink_dm
        # The last fix has no neighbour yet, so it is set against the pace that led up to it.
        last = self.index(self.count + (TAIL_FIXES - 1))
        pair = last - 2 * len(self)
        before_s, after_s = before_s.take(pair), after_s.take(pair)
        kink_dm = turn.take(pair) // np.maximum(before_s, 1) - 2 * (
            _KINK_DM + _KINK_DM_S2 * after_s * after_s
        )
        error_dm.reshape(-1)[last] += np.maximum(kink_dm, 0)
        return np.minimum(error_dm, ANYWHERE_DM, out=error_dm).astype(np.int32)

    def step_aside(self) -> Flags:
        """Which paths step aside and carry on as before, which a lone spike does not.

        One that resumes after a lost report may have done so unseen.
        """
        aside = flags(self.hop_s[TAIL_FIXES - 1] > _RESUMED_S)
        before_s, hop_s, after_s = self.hop_s[:-2], self.hop_s[1:-1], self.hop_s[2:]
        allowed_dm = _HOP_ERROR_DM + _PACE_CHANGE_DM_S * hop_s
        # A step begins with a turn that few hops make. Paces are rounded, by under 1 dm/s.
        turns = self._turn[:-1] > (allowed_dm - hop_s) * before_s
        at, row = np.divmod(np.flatnonzero(turns & (before_s * after_s > 0)), len(self))
        three = at + np.arange(3)[:, None]
        span_s, hop_dm = ints(self.hop_s[three, row]), ints(self.offset_dm[:, three, row])
        # How far each hop ends from where the pace before it, or after it, would have led.
        back, forth = (hop_dm[:, 1] - hop_dm[:, k] // span_s[k] * span_s[1] for k in (0, 2))
        step_dm = np.minimum(np.abs(back).max(axis=0), np.abs(forth).max(axis=0))
        steps = step_dm > allowed_dm[at, row]
        steps &= 3 * np.abs(back - forth).max(axis=0) < _SAME_PACE_THIRDS * step_dm
        aside[row[steps]] = True
        return aside

    @cached_property
    def _seconds(self) -> Ints:
        """For each report, a mask with one bit for each second that has a fix."""
        return ints(np.bitwise_or.reduce(1 << self.time[TAIL_FIXES:] - self.start, axis=0))

    def hop_at(self, row: Ints, time: Ints) -> Ints:
        """The index of the hop that each of these reports is on at that time, or the nearest."""
        earlier = self.fixes_before(row, np.maximum(time - self.start, 0))
        return self.index(np.minimum(earlier, self.count.take(row) - 1) + (TAIL_FIXES - 1), row)

    def locate(self, row: Ints, time: Ints) -> Places:
        """Where these reports claim to be at these times.

        Before the last fix of the tail or after the minute's last, the error grows at top speed.
        """
        hop = self.hop_at(row, time)
        end = hop + len(self)
        hop_s, hop_dm = ints(self.hop_s.take(hop)), self.hop_dm.take(hop)
        since_s = time - self.time.take(hop)
        gone_s = np.minimum(np.maximum(since_s, 0), hop_s)
        left_s, span_s = hop_s - gone_s, np.maximum(hop_s, 1)
        lat_e5, lon_e5 = self.lat_e5.take(hop), self.lon_e5.take(hop)
        north_e5, east_e5 = self.lat_e5.take(end) - lat_e5, self.lon_e5.take(end) - lon_e5
        if len(around := np.flatnonzero(np.abs(east_e5) > 180_00000)):
            east_e5[around] -= 360_00000 * np.sign(east_e5[around])
        error_dm = np.minimum(
            gone_s * left_s * (_SWERVE_DM_S2 // 2),
            np.minimum(gone_s, left_s) * (2 * self.speed_max_dm_s),
        )
        error_dm += np.abs(since_s - gone_s) * self.speed_max_dm_s
        error_dm += ints(hop_dm) * _STAMP_ERROR_S // span_s
        error_dm += np.maximum(self.error_dm.take(hop), self.error_dm.take(end))
        return Places(
            (lat_e5 * span_s + north_e5 * gone_s) // span_s,
            (lon_e5 * span_s + east_e5 * gone_s) // span_s,
            error_dm,
            self.in_zone.take(hop) | self.in_zone.take(end),
            hop_dm <= FROZEN_DM,
        )


def stated_error_dm(accuracy_m: Narrow) -> Ints:
    """What a receiver's own word adds to the error."""
    stated_m = clamp(ints(accuracy_m) - _USUAL_ACCURACY_M, 0, _STATED_ERROR_M_MAX)
    return stated_m * (_STATED_ERROR_PERCENT // 10)


class Tails:
    """The last TAIL_FIXES fixes of every device, in tables like those of Tracks."""

    def __init__(self) -> None:
        self._fixes: list[NDArray[Any]] = [np.zeros((TAIL_FIXES, 0), each) for each in _FIX_TYPES]

    def extend(self, epoch: Epoch) -> Tracks:
        if (new := len(epoch.registry) - self._fixes[0].shape[1]) > 0:
            self._fixes = [np.pad(table, ((0, 0), (0, new))) for table in self._fixes]
        tracks = Tracks(epoch, self._fixes)
        last = tracks.index(tracks.count + np.arange(TAIL_FIXES)[:, None])
        kept = tracks.device + np.arange(TAIL_FIXES)[:, None] * self._fixes[0].shape[1]
        for tail, table in zip(self._fixes, tracks.fixes, strict=True):
            tail.put(kept, table.take(last))
        return tracks

    def last(self, number: int) -> Point | None:
        time, lat_e5, lon_e5 = (table[-1] for table in self._fixes[:3])
        if number < len(time) and time[number]:
            return Point(int(time[number]), int(lat_e5[number]), int(lon_e5[number]))
        return None
