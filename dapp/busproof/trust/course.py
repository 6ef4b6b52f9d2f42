"""Whether a track agrees with its own speeds and headings (Loivos et al., section 9.1)."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, Narrow
from busproof.trust.signals import ABSENT
from busproof.trust.tracks import TAIL_FIXES, Tracks
from busproof.wire.batch import Reports

_HOP_S_MAX = 30  # In more time a bus can go round a block, and its ends say nothing of the way.
_ACCELERATION_DM_S2 = 28  # The paper's bound for a bus, on braking and on speeding up.
_NOISE_DM = 300  # Between two ordinary fixes.
_MOVED_DM = 500  # A shorter hop has no direction to speak of.

_QUARTER = geo.cos_lat(np.arange(91) * 1_00000)
_HALF = np.append(_QUARTER, -_QUARTER[-2::-1])
_NORTH = np.append(_HALF, _HALF[-2:0:-1])  # The cosine of each whole degree.
_EAST = np.roll(_NORTH, 90)


def of_reports(reports: Reports, tracks: Tracks) -> Ints:
    """The share of each report's hops that agree, in thousandths, or ABSENT if none can tell."""
    fix = tracks.own_fixes
    hop_s, hop_dm = tracks.hop_s[TAIL_FIXES:], tracks.hop_dm[TAIL_FIXES:]
    # A jump counts in the other signals. Feeds write 0 for a speed or heading that they lack.
    usable = (hop_s > 0) & (hop_s <= _HOP_S_MAX) & ~tracks.too_fast[TAIL_FIXES:]
    speeds = reports.fix_speed_cm_s.astype(np.int32).take(fix) // 10
    headings = reports.fix_heading_deg.take(fix)
    has_speeds = usable & _at_both_ends(speeds >= 0) & ~_at_both_ends(speeds <= 0)
    has_headings = usable & _at_both_ends(headings > 0) & (hop_dm >= _MOVED_DM)

    least_dm, most_dm = _displacement_dm(speeds[:-1], speeds[1:], hop_s)
    off_pace = (hop_dm + _NOISE_DM < least_dm) | (hop_dm - _NOISE_DM > most_dm)
    east_dm, north_dm = tracks.offset_dm[:, TAIL_FIXES:]
    east, north = _EAST.take(headings), _NORTH.take(headings)
    ahead = np.maximum(
        east[:-1] * east_dm + north[:-1] * north_dm, east[1:] * east_dm + north[1:] * north_dm
    )
    # A turn between two fixes leaves one of the headings within 60 degrees of the hop.
    off_course = 2 * ahead // geo.COS_ONE < hop_dm
    told = (has_speeds | has_headings).sum(axis=0)
    wrong = (has_speeds & off_pace | has_headings & off_course).sum(axis=0)
    return np.where(told > 0, 1000 - 1000 * wrong // np.maximum(told, 1), ABSENT)


def _at_both_ends(of_fix: Flags) -> Flags:
    return of_fix[:-1] & of_fix[1:]


def _displacement_dm(from_dm_s: Narrow, to_dm_s: Narrow, hop_s: Narrow) -> tuple[Narrow, Narrow]:
    """The least and the most that a bus goes between two speeds, by braking or speeding up hard.

    The least is for half the acceleration, as a bus with passengers brakes no harder. A report
    states no speed over 1,000 dm/s, and these hops are under a minute, so 32 bits are enough.
    """
    both_dm_s = from_dm_s + to_dm_s
    steady_dm, spare_dm = both_dm_s * hop_s // 2, _ACCELERATION_DM_S2 * hop_s * hop_s // 4
    halting_dm = (from_dm_s * from_dm_s + to_dm_s * to_dm_s) // _ACCELERATION_DM_S2
    can_halt = 2 * both_dm_s <= _ACCELERATION_DM_S2 * hop_s
    return np.where(can_halt, halting_dm, steady_dm - spare_dm // 2), steady_dm + spare_dm
