"""Set each sighting against the place that the device heard claimed at that very second."""

from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, clamp, ints, starts_of, totals
from busproof.arithmetic.tables import Rows
from busproof.epochs.epoch import Epoch
from busproof.trust.reach import Reach
from busproof.trust.tracks import ACCURACY, FROZEN_DM, SHELTERED, TAIL_FIXES, Tracks
from busproof.trust.votes import HEARD_FAR, HEARD_NEAR, NAMED_FAR, Votes, reach_dm
from busproof.wire.position_rules import PositionRules
from busproof.wire.reports import FIXES_MAX

_HEARD_USED_MAX = 16  # Of a longer list, a sample that changes every minute.
_STRIDE_ROWS = 67  # A prime above the longest list, so that it shuffles any list.
_SHIFT_ROWS = 7  # For each device number, so that neighbours take different samples.
_FULLY_NEAR_PERCENT = 50  # Of the reach. Heard from further, a bus may be a street or two off.
_FULLY_FAR_EIGHTHS = 1  # Of the reach, beyond it: radios do not all carry equally far.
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

    def votes(self, epoch: Epoch, tracks: Tracks, row_of: Ints) -> list[Votes]:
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
        turn = (
            np.arange(len(by))
            + (reports.device * _SHIFT_ROWS + epoch.minute - starts_of(listed)[:-1])[by]
        )
        sample = np.flatnonzero(turn * _STRIDE_ROWS % listed[by] < _HEARD_USED_MAX)
        by, device, mask = by[sample], device[sample], mask[sample]
    device = np.where(device < len(row_of), device, 0)
    slots = totals(reports.fix_report, 1 << reports.fix_slot, len(tracks))
    mask, row = mask & slots[by], row_of[device]
    usable = np.flatnonzero((row >= 0) & (row != by) & (mask > 0))
    by, device, mask, row = by[usable], device[usable], mask[usable], row[usable]

    enclosed = tracks.fixes_before(by, (tracks.time[-1] - tracks.start + 1)[row])
    slot = reports.fix_slot[tracks.first_fix[by] + enclosed - 1]
    enclosed_mask = np.where(enclosed > 0, mask & (2 << slot) - 1, 0)

    def at(rows: Ints, bit: Ints) -> _Sightings:
        witness = by[rows]
        rank = ints(np.bitwise_count(slots[witness] & bit - 1))
        fix = tracks.index(rank + TAIL_FIXES, witness)
        columns = *tracks.fixes[:ACCURACY], tracks.error_dm, tracks.fixes[SHELTERED]
        frozen = ints(tracks.hop_dm.take(fix - len(tracks)) <= FROZEN_DM)
        described = [column.take(fix) for column in columns] + [frozen]
        return _Sightings(device[rows], tracks.device[witness], *described)

    now, later = np.flatnonzero(enclosed_mask), np.flatnonzero(enclosed_mask == 0)
    enclosed_mask = enclosed_mask[now]
    first, last = at(now, _LOWEST_BIT[enclosed_mask]), at(now, _HIGHEST_BIT[enclosed_mask])
    return first, last, at(later, _LOWEST_BIT[mask[later]])


def _compare(
    both: _Sightings, tracks: Tracks, row_of: Ints, learnt: Reach, rules: PositionRules
) -> list[Votes]:
    """The first half of `both` holds each pair's first sighting, and the second its last."""
    count = len(both) // 2
    row = row_of[both.accused]
    claim = tracks.locate(row, both.time)
    distance_dm = geo.distance_dm(both.lat_e5, both.lon_e5, claim.lat_e5, claim.lon_e5)
    error_dm = claim.error_dm + both.error_dm
    learnt.learn(distance_dm[error_dm <= reach_dm(rules)], rules)
    reach = learnt.dm(rules)
    near = clamp((reach - distance_dm) * (100_000 // _FULLY_NEAR_PERCENT) // reach, 0, 1000)
    near[(error_dm > _ERROR_MAX_DM) | (both.time > tracks.time[-1][row])] = 0
    far = clamp((distance_dm - error_dm - reach) * (8000 // _FULLY_FAR_EIGHTHS) // reach, 0, 1000)
    far[claim.sheltered] = 0
    far_force = np.maximum(far[:count], far[count:])
    force = np.where(far_force > 0, far_force, (near[:count] + near[count:]) // 2)
    # A vote that accuses rests on those of the two sightings that do.
    rows = np.flatnonzero(force)
    first_far, last_far = far[rows] > 0, far[rows + count] > 0
    one = np.where(last_far & ~first_far, rows + count, rows)
    two = np.where(first_far & ~last_far, rows, rows + count)
    accusing = first_far | last_far
    votes = Votes(
        *(
            both.accused[rows],
            both.witness[rows],
            np.where(accusing, HEARD_FAR, HEARD_NEAR),
            force[rows],
        ),
        *(both.time[one], both.lat_e5[one], both.lon_e5[one]),
        *(claim.lat_e5[one], claim.lon_e5[one], distance_dm[one]),
        ints(claim.frozen[one] | claim.frozen[two]),
        *(both.time[two], both.lat_e5[two], both.lon_e5[two]),
    )
    # A conflict tells against both sides.
    rows = np.flatnonzero(accusing & (both.sheltered[one] + both.sheltered[two] == 0))
    if not len(rows):
        return [votes]
    heard = votes.take(rows)
    named = replace(
        heard,
        accused=heard.witness,
        witness=heard.accused,
        kind=np.full(len(rows), NAMED_FAR),
        lat_e5=heard.claim_lat_e5,
        lon_e5=heard.claim_lon_e5,
        claim_lat_e5=heard.lat_e5,
        claim_lon_e5=heard.lon_e5,
        frozen=both.frozen[one[rows]],
    )
    return [votes, named]
