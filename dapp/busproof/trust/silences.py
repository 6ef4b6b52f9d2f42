"""Find the witnesses that stood well within range of a claim and did not hear the vehicle."""

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, among, ints, order_by, paired
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.trust.tracks import TAIL_FIXES, Tracks
from busproof.trust.votes import BOTH_UNHEARD, UNHEARD, Votes
from busproof.wire.batch import Reports
from busproof.wire.reports import HEARD_MAX

_NEIGHBOURS_MAX = 4  # Looked at on each side of a device, in each of two sweeps.
_MID_MINUTE_S = 25  # The next fix has others on both sides, so the claims are known best there.


def omits(reports: Reports, row: Ints, device: Ints) -> Flags:
    """Whether these reports leave out these devices, from a list that cannot have been cut."""
    named = among(paired(reports.heard_report, reports.heard_device), paired(row, device))
    return ~named & (reports.heard_count[row] < HEARD_MAX)


def unheard(epoch: Epoch, tracks: Tracks, equipped: Flags) -> list[Votes]:
    """One look, at mid-minute. It is a vote only if the witness names the vehicle at no fix.

    `equipped` marks the reports of devices that are known to have a radio.
    """
    reports, device, range_m = epoch.reports, tracks.device, epoch.rules.positions.radio_range_m
    rank = np.minimum(tracks.fixes_before(slice(None), _MID_MINUTE_S), tracks.count - 1)
    fix = tracks.index(rank + TAIL_FIXES)
    time, lat_e5, lon_e5 = (c.take(fix) for c in (tracks.time, tracks.lat_e5, tracks.lon_e5))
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
    claimed = claim.lat_e5, claim.lon_e5, distance_dm, ints(claim.frozen)
    votes = Votes(device[row], device[by], kind, np.full(len(by), 1000), *place, *claimed, *place)
    return [votes.take((worst_dm <= range_m * 10) & ~claim.sheltered)]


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
    order = np.argsort(strip, kind="stable")
    row = along[order % size]
    key = paired(strip[order], lon_e5[row] + 180_00000, 27)  # Strips lie far apart in this.
    key = np.append(key, np.full(_NEIGHBOURS_MAX, 1 << 62))
    ahead = np.arange(2 * size) + np.arange(1, _NEIGHBOURS_MAX + 1)[:, None]
    step, at = np.nonzero(key[ahead] - key[: 2 * size] <= reach_e5[row])
    one, other = row[at], row[at + step + 1]
    # The second sweep adds only what the first could not find.
    new = (order[at] < size) | (half_strip[one] // 2 != half_strip[other] // 2)
    return one[new], other[new]
