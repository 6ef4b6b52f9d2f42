"""Set each sighting against the place that the device heard claimed at that very second."""

from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, ints, starts_of
from busproof.arithmetic.tables import Rows, clamp, totals
from busproof.epochs.epoch import Epoch
from busproof.trust.reach import Reach
from busproof.trust.statements import FAR, NAMED, NEAR, Statements, reach_dm
from busproof.trust.tracks import SHELTERED, TAIL, Tracks
from busproof.wire.position_rules import PositionRules
from busproof.wire.reports import FIXES_MAX

_HEARD_USED_MAX = 16  # Of a longer list, a sample that changes every minute.
_STRIDE = 67  # A prime above the longest list, so that it shuffles any list.
_ERROR_MAX_DM = 5000  # A claim that is vaguer than this is not confirmed.
_MASKS = range(1 << FIXES_MAX)
_LOWEST_BIT = ints([mask & -mask for mask in _MASKS])
_HIGHEST_BIT = ints([1 << mask.bit_length() >> 1 for mask in _MASKS])


@dataclass(frozen=True)
class _Sightings(Rows):
    """A witness heard a device, at a fix of its own that the other columns describe."""

    accused: Ints
    witness: Ints
    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    error_dm: Ints
    sheltered: Ints
    frozen: Ints


class Hearing:
    """Keeps the sightings that come after a device's last fix until its next fix is known."""

    def __init__(self) -> None:
        self.reach = Reach()
        self._waiting = _Sightings.none()

    def statements(self, epoch: Epoch, tracks: Tracks, row_of: Ints) -> list[Statements]:
        """Unsorted, and a pair may stand twice. `row_of` gives each device's report, or -1."""
        waiting = self._waiting
        present = np.minimum(row_of[waiting.accused], row_of[waiting.witness]) >= 0
        waiting = waiting.take(present & (waiting.time >= tracks.start - 60))
        first, last, self._waiting = _sightings(epoch, tracks, row_of)
        # Those that wait are tried at once too, as the device may never report again.
        both = first.join(waiting, self._waiting, last, waiting, self._waiting)
        return (
            _compare(both, tracks, row_of, self.reach, epoch.rules.positions) if len(both) else []
        )


def _sightings(
    epoch: Epoch, tracks: Tracks, row_of: Ints
) -> tuple[_Sightings, _Sightings, _Sightings]:
    """Each pair's first and last sighting that fixes enclose, and the pairs that have none."""
    reports = epoch.reports
    by, device, mask = reports.heard_report, reports.heard_device, reports.heard_mask
    listed = np.maximum(reports.heard_count, 0)
    if listed.max() > _HEARD_USED_MAX:
        turn = np.arange(len(by)) + (reports.device * 7 + epoch.minute - starts_of(listed)[:-1])[by]
        sample = np.flatnonzero(turn * _STRIDE % listed[by] < _HEARD_USED_MAX)
        by, device, mask = by[sample], device[sample], mask[sample]
    device = device * (device < len(row_of))
    slots = totals(reports.fix_report, 1 << reports.fix_slot, len(tracks))
    mask, row = mask & slots[by], row_of[device]
    usable = np.flatnonzero((row >= 0) & (row != by) & (mask > 0))
    by, device, mask, row = by[usable], device[usable], mask[usable], row[usable]

    enclosed = np.bitwise_count(
        tracks.seconds[by] & ((2 << tracks.time[-1] - tracks.start) - 1)[row]
    )
    slot = reports.fix_slot[tracks.first_fix[by] + enclosed - 1]
    enclosed_mask = mask & ((2 << slot) - 1) * (enclosed > 0)

    def at(rows: Ints, bit: Ints) -> _Sightings:
        witness = by[rows]
        rank = ints(np.bitwise_count(slots[witness] & bit - 1))
        fix = (rank + TAIL) * len(tracks) + witness
        columns = (
            tracks.time,
            tracks.lat_e5,
            tracks.lon_e5,
            tracks.error_dm,
            tracks.fixes[SHELTERED],
        )
        frozen = ints(tracks.hop_dm.take(fix - len(tracks)) <= 1)
        described = [column.take(fix) for column in columns] + [frozen]
        return _Sightings(device[rows], tracks.device[witness], *described)

    now, later = np.flatnonzero(enclosed_mask), np.flatnonzero(enclosed_mask == 0)
    enclosed_mask = enclosed_mask[now]
    first, last = at(now, _LOWEST_BIT[enclosed_mask]), at(now, _HIGHEST_BIT[enclosed_mask])
    return first, last, at(later, _LOWEST_BIT[mask[later]])


def _compare(
    both: _Sightings, tracks: Tracks, row_of: Ints, learnt: Reach, rules: PositionRules
) -> list[Statements]:
    """The first half of `both` holds each pair's first sighting, and the second its last."""
    count = len(both) // 2
    row = row_of[both.accused]
    claim = tracks.locate(row, both.time)
    distance_dm = geo.distance_dm(both.lat_e5, both.lon_e5, claim.lat_e5, claim.lon_e5)
    error_dm = claim.error_dm + both.error_dm
    learnt.learn(distance_dm[error_dm <= reach_dm(rules)], rules)
    reach = learnt.dm(rules)
    # Heard from the edge of range, a vehicle may as well be a street or two further on.
    near = clamp((reach - distance_dm) * 2000 // reach, 0, 1000) * (error_dm <= _ERROR_MAX_DM)
    near *= both.time <= tracks.time[-1][row]
    far = clamp((distance_dm - error_dm - reach) * 8000 // reach, 0, 1000) * ~claim.sheltered
    far_force = np.maximum(far[:count], far[count:])
    force = np.where(far_force > 0, far_force, near[:count] + near[count:] >> 1)
    # A statement that accuses rests on those of the two sightings that do.
    rows = np.flatnonzero(force)
    first_far, last_far = far[rows] > 0, far[rows + count] > 0
    one, two = rows + count * (last_far & ~first_far), rows + count * (last_far | ~first_far)
    accusing = first_far | last_far
    said = Statements(
        *(both.accused[rows], both.witness[rows], np.where(accusing, FAR, NEAR), force[rows]),
        *(both.time[one], both.lat_e5[one], both.lon_e5[one]),
        *(claim.lat_e5[one], claim.lon_e5[one], distance_dm[one]),
        ints(claim.frozen[one] | claim.frozen[two]),
        *(both.time[two], both.lat_e5[two], both.lon_e5[two]),
    )
    # A conflict tells against both sides.
    rows = np.flatnonzero(accusing & (both.sheltered[one] + both.sheltered[two] == 0))
    if not len(rows):
        return [said]
    heard = said.take(rows)
    named = replace(
        heard,
        accused=heard.witness,
        witness=heard.accused,
        kind=np.full(len(rows), NAMED),
        lat_e5=heard.claim_lat_e5,
        lon_e5=heard.claim_lon_e5,
        claim_lat_e5=heard.lat_e5,
        claim_lon_e5=heard.lon_e5,
        frozen=both.frozen[one[rows]],
    )
    return [said, named]
