"""Find the witnesses that stood well within range of a claim and did not hear the vehicle."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    flags,
    ints,
    order_by,
    order_of,
    paired,
    starts_of,
)
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.trust.casting import Cast
from busproof.trust.tracks import TAIL_FIXES, Tracks
from busproof.trust.votes import BOTH_UNHEARD, UNHEARD
from busproof.wire.batch import Reports
from busproof.wire.reports import HEARD_MAX

_NEIGHBOURS_MAX = 4  # Looked at on each side of a device, in each of two sweeps.
_MID_MINUTE_S = 25  # The next fix has others on both sides, so the claims are known best there.


def omits(reports: Reports, row: Ints, device: Ints) -> Flags:
    """Whether these reports leave out these devices, from a list that cannot have been cut."""
    if not len(named := paired(reports.heard_report, reports.heard_device)):
        return reports.heard_count[row] < HEARD_MAX
    # Bisect each report's own short list, and not the whole fleet's.
    counts = np.bincount(reports.heard_report, minlength=len(reports))
    at, wanted = starts_of(counts).take(row), paired(row, device)
    for bit in reversed(range(int(counts.max()).bit_length())):
        at += (named.take(at + ((1 << bit) - 1), mode="clip") < wanted) * (1 << bit)
    return flags((named.take(at, mode="clip") != wanted) & (reports.heard_count < HEARD_MAX)[row])


def unheard(epoch: Epoch, tracks: Tracks, equipped: Flags) -> list[Cast]:
    """One look, at mid-minute. It is a vote only if the witness names the vehicle at no fix.

    `equipped` marks the reports of devices that are known to have a radio.
    """
    reports, device, range_m = epoch.reports, tracks.device, epoch.rules.positions.radio_range_m
    rank = np.minimum(tracks.fixes_before(slice(None), _MID_MINUTE_S), tracks.count - 1)
    fix = tracks.index(rank + TAIL_FIXES)
    time, lat_e5, lon_e5 = (ints(c.take(fix)) for c in (tracks.time, tracks.lat_e5, tracks.lon_e5))
    rows = np.flatnonzero(equipped)
    one, other = _neighbours(lat_e5[rows], lon_e5[rows], device[rows], range_m)
    row, by = rows[np.concatenate((one, other))], rows[np.concatenate((other, one))]
    # Only vehicles are bound to send a beacon.
    silent = omits(reports, by, device[row]) & (epoch.registry.kind[device] == VEHICLE)[row]
    mutual = np.concatenate((silent[len(one) :], silent[: len(one)]))
    rows = np.flatnonzero(silent & (reports.heard_count[by] >= 0))
    if not len(rows):
        return []
    row, by = row[rows], by[rows]
    kind = np.where(mutual[rows] & (reports.heard_count[row] > 0), BOTH_UNHEARD, UNHEARD)

    place = time[by], lat_e5[by], lon_e5[by]
    claim = tracks.locate(row, place[0])
    distance_dm = geo.distance_dm(*place[1:], claim.lat_e5, claim.lon_e5)
    worst_dm = distance_dm + claim.error_dm + tracks.error_dm.take(fix[by])
    at = tracks.index(rank[by], by)
    cast = Cast(*np.array((row, by, kind, np.full(len(by), 1000), at, at), np.int32))
    return [cast.take((worst_dm <= range_m * 10) & ~claim.sheltered)]


def _neighbours(lat_e5: Ints, lon_e5: Ints, device: Ints, range_m: int) -> tuple[Ints, Ints]:
    """A bounded sample of the pairs that lie near each other, however large the crowd.

    The map is cut into strips, twice, so that two devices within range share at least one. Along
    a strip, each device is paired with the next few.
    """
    size, range_e5 = len(device), range_m * 1000 // geo.MM_PER_E5 + 1
    reach_e5 = 2 * range_e5 * geo.COS_ONE // geo.bounded_cos_lat(lat_e5)
    half_strip = (lat_e5 + 90_00000) // range_e5
    along = order_by(lon_e5, device)
    strip = np.concatenate((half_strip[along] // 2 * 2, (half_strip[along] + 1) // 2 * 2 + 1))
    order = order_of(strip)
    row = np.concatenate((along, along))[order]
    key = paired(strip[order], lon_e5[row] + 180_00000, 27)  # Strips lie far apart in this.
    furthest = key + reach_e5[row]
    steps = range(1, _NEIGHBOURS_MAX + 1)
    found = [np.flatnonzero(key[step:] <= furthest[:-step]) for step in steps]
    at = np.concatenate(found)
    one, other = row[at], row[np.concatenate([f + step for step, f in enumerate(found, 1)])]
    # The second sweep adds only what the first could not find.
    new = (order[at] < size) | (half_strip[one] // 2 != half_strip[other] // 2)
    return one.compress(new), other.compress(new)
