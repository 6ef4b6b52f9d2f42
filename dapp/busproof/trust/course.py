"""Whether a track agrees with its own speeds and headings (Loivos et al., section 9.1)."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, ints, totals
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
    start = np.flatnonzero(reports.fix_report[1:] == reports.fix_report[:-1])
    row, end = reports.fix_report[start], start + 1
    hop = tracks.index(start - tracks.first_fix[row] + TAIL_FIXES, row)
    hop_s, hop_dm = tracks.hop_s.take(hop), tracks.hop_dm.take(hop)
    # A jump counts in the other signals. Feeds write 0 for a speed or heading that they lack.
    usable = (hop_s <= _HOP_S_MAX) & ~tracks.too_fast.take(hop)
    speeds = ints((reports.fix_speed_cm_s[start], reports.fix_speed_cm_s[end])) // 10
    headings = ints((reports.fix_heading_deg[start], reports.fix_heading_deg[end]))
    has_speeds = usable & (speeds.min(axis=0) >= 0) & (speeds.max(axis=0) > 0)
    has_headings = usable & (headings.min(axis=0) > 0) & (hop_dm >= _MOVED_DM)

    least_dm, most_dm = _displacement_dm(speeds, hop_s)
    off_pace = (hop_dm + _NOISE_DM < least_dm) | (hop_dm - _NOISE_DM > most_dm)
    east_dm, north_dm = tracks.east_dm.take(hop), tracks.north_dm.take(hop)
    ahead = _EAST[headings] * east_dm + _NORTH[headings] * north_dm
    # A turn between two fixes leaves one of the headings within 60 degrees of the hop.
    off_course = 2 * ahead.max(axis=0) < hop_dm * geo.COS_ONE
    told = totals(row, ints(has_speeds | has_headings), len(tracks))
    wrong = totals(row, ints(has_speeds & off_pace | has_headings & off_course), len(tracks))
    return np.where(told > 0, 1000 - 1000 * wrong // np.maximum(told, 1), ABSENT)


def _displacement_dm(speeds_dm_s: Ints, hop_s: Ints) -> tuple[Ints, Ints]:
    """The least and the most that a bus goes between two speeds, by braking or speeding up hard.

    The least is for half the acceleration, as a bus with passengers brakes no harder.
    """
    steady_dm, spare_dm = speeds_dm_s.sum(axis=0) * hop_s // 2, _ACCELERATION_DM_S2 * hop_s**2 // 4
    halting_dm = (speeds_dm_s**2).sum(axis=0) // _ACCELERATION_DM_S2
    can_halt = 2 * speeds_dm_s.sum(axis=0) <= _ACCELERATION_DM_S2 * hop_s
    return np.where(can_halt, halting_dm, steady_dm - spare_dm // 2), steady_dm + spare_dm
