"""Set each sighting against the place that the device heard claimed at that very second."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, Narrow, blocks, clamp, ints, starts_of, totals
from busproof.arithmetic.tables import Rows
from busproof.epochs.epoch import Epoch
from busproof.trust.casting import Cast, Fixes
from busproof.trust.reach import Reach
from busproof.trust.tracks import ANYWHERE_DM, Tracks
from busproof.trust.votes import HEARD_FAR, HEARD_NEAR, NAMED_FAR, reach_dm
from busproof.wire.position_rules import PositionRules
from busproof.wire.reports import FIXES_MAX

_HEARD_USED_MAX = 16  # Of a longer list, a sample that changes every minute.
_STRIDE_ROWS = 67  # A prime above the longest list, so that it shuffles any list.
_SHIFT_ROWS = 7  # For each device number, so that neighbours take different samples.
_FULLY_NEAR_PERCENT = 50  # Of the reach. Heard from further, a bus may be a street or two off.
_FULLY_FAR_EIGHTHS = 1  # Of the reach, beyond it: radios do not all carry equally far.
_ERROR_MAX_DM = 5000  # A claim that is vaguer than this is not confirmed.
_SIGHTINGS_PER_PASS = 4096
_MASKS = range(1 << FIXES_MAX)
_BELOW_LOWEST_BIT = ints([~mask & mask - 1 for mask in _MASKS])
_BELOW_HIGHEST_BIT = ints([(1 << mask.bit_length() >> 1) - 1 for mask in _MASKS])


@dataclass(frozen=True)
class _Pairs(Rows):
    """One report's device heard another's, first and last at these rows of the minute's Fixes."""

    of: Narrow
    by: Narrow
    first: Narrow
    last: Narrow


@dataclass(frozen=True)
class _Sightings(Fixes):
    """At a fix of its own, a witness heard a device. Both are given by number."""

    accused: Ints
    witness: Ints

    @property
    def fixes(self) -> Fixes:
        return Fixes(
            self.time, self.lat_e5, self.lon_e5, self.error_dm, self.sheltered, self.frozen
        )


class _Gaps(NamedTuple):
    """For each sighting, from the witness to the claim."""

    distance_dm: Narrow
    error_dm: Narrow
    may_confirm: Flags
    may_accuse: Flags


class Hearing:
    """Keeps the sightings that come after a device's last fix until its next fix is known."""

    def __init__(self) -> None:
        self.reach = Reach()
        self._waiting = _Sightings.none()

    def cast(self, epoch: Epoch, tracks: Tracks, row_of: Ints) -> tuple[list[Cast], Fixes]:
        """The votes, and the fixes that they name. `row_of` gives each device's report, or -1."""
        pairs, fixes = self._pairs(epoch, tracks, row_of)
        if not len(pairs):
            return [], fixes
        return _compare(pairs, fixes, tracks, self.reach, epoch.rules.positions), fixes

    def _pairs(self, epoch: Epoch, tracks: Tracks, row_of: Ints) -> tuple[_Pairs, Fixes]:
        waiting = self._waiting
        present = np.minimum(row_of[waiting.accused], row_of[waiting.witness]) >= 0
        waiting = waiting.take(present & (waiting.time >= tracks.start - 60))
        (now, later), fixes = _heard(epoch, tracks, row_of), Fixes.of(tracks)
        at = np.arange(len(waiting)) + len(fixes)
        earlier = _pairs_of(row_of[waiting.accused], row_of[waiting.witness], at, at)
        self._waiting = _Sightings(
            **vars(fixes.take(ints(later.first))),
            accused=tracks.device[later.of],
            witness=tracks.device[later.by],
        )
        # Those that wait are tried at once too, as the device may never report again.
        return now.join(earlier, later), fixes.join(waiting.fixes)


def _pairs_of(*columns: Ints) -> _Pairs:
    return _Pairs(*(column.astype(np.int32) for column in columns))


def _heard(epoch: Epoch, tracks: Tracks, row_of: Ints) -> tuple[_Pairs, _Pairs]:
    """Each pair's first and last sighting that fixes enclose, and the pairs that have none."""
    reports = epoch.reports
    by, device, mask = reports.heard_report, reports.heard_device, reports.heard_mask
    listed = np.maximum(reports.heard_count, 0)
    slots = totals(reports.fix_report, 1 << reports.fix_slot, len(tracks))
    of = np.append(row_of, -1).take(device, mode="clip")  # The last stands for unknown numbers.
    mask = mask & slots.take(by)
    usable = (of >= 0) & (of != by) & (mask > 0)
    if listed.max() > _HEARD_USED_MAX:
        rows = np.flatnonzero((listed > _HEARD_USED_MAX).take(by))
        turn = (
            rows + (reports.device * _SHIFT_ROWS + epoch.minute - starts_of(listed)[:-1])[by[rows]]
        )
        usable[rows] &= turn * _STRIDE_ROWS % listed[by[rows]] < _HEARD_USED_MAX

    enclosed = tracks.fixes_before(by, (tracks.time[-1] - tracks.start + 1).take(of))
    slot = reports.fix_slot.take(tracks.first_fix.take(by) + enclosed - 1)
    enclosed_mask = (mask & (2 << slot) - 1) * (enclosed > 0)
    del enclosed, slot

    def pairs(wanted: Flags, masks: Ints, *below: Ints) -> _Pairs:
        rows = np.flatnonzero(wanted)
        witness, masks = by.take(rows), masks.take(rows)
        ranks = (np.bitwise_count(slots.take(witness) & bits.take(masks)) for bits in below)
        first, last = (tracks.index(ints(rank), witness) for rank in ranks)
        return _pairs_of(of.take(rows), witness, first, last)

    return (
        pairs(usable & (enclosed_mask > 0), enclosed_mask, _BELOW_LOWEST_BIT, _BELOW_HIGHEST_BIT),
        pairs(usable & (enclosed_mask == 0), mask, _BELOW_LOWEST_BIT, _BELOW_LOWEST_BIT),
    )


def _gaps(of: Narrow, fix: Narrow, fixes: Fixes, tracks: Tracks) -> _Gaps:
    """The devices of these reports were heard at these fixes."""
    distance_dm, error_dm = np.zeros((2, len(of)), np.int32)
    may_confirm, may_accuse = np.zeros((2, len(of)), np.bool_)
    for rows in blocks(len(of), _SIGHTINGS_PER_PASS):
        row, at = ints(of[rows]), ints(fix[rows])
        time, lat_e5, lon_e5 = (ints(c.take(at)) for c in (fixes.time, fixes.lat_e5, fixes.lon_e5))
        claim = tracks.locate(row, time)
        distance_dm[rows] = geo.distance_dm(lat_e5, lon_e5, claim.lat_e5, claim.lon_e5)
        error_dm[rows] = np.minimum(claim.error_dm + fixes.error_dm.take(at), ANYWHERE_DM)
        may_confirm[rows], may_accuse[rows] = time <= tracks.time[-1].take(row), ~claim.sheltered
    return _Gaps(distance_dm, error_dm, may_confirm & (error_dm <= _ERROR_MAX_DM), may_accuse)


def _forces(gaps: _Gaps, reach: int) -> tuple[Narrow, Narrow]:
    """In thousandths, how far each sighting bears the claim out, and how far it refutes it."""
    # No reach is over 160,000 dm, so these products fit in 32 bits.
    within_dm = np.maximum(reach - gaps.distance_dm, 0) * gaps.may_confirm
    near = np.minimum(within_dm * (100_000 // _FULLY_NEAR_PERCENT) // reach, 1000)
    beyond_dm, far = gaps.distance_dm - gaps.error_dm - reach, np.zeros_like(near)
    rows = np.flatnonzero((beyond_dm > 0) & gaps.may_accuse)
    far[rows] = clamp(ints(beyond_dm[rows]) * (8000 // _FULLY_FAR_EIGHTHS) // reach, 0, 1000)
    return near, far


def _compare(
    pairs: _Pairs, fixes: Fixes, tracks: Tracks, learnt: Reach, rules: PositionRules
) -> list[Cast]:
    # Each pair's first sighting is measured, and then the last of those that have two.
    count, twice = len(pairs), np.flatnonzero(pairs.first != pairs.last)
    last = np.arange(count)
    last[twice] = np.arange(count, count + len(twice))
    of, fix = np.append(pairs.of, pairs.of[twice]), np.append(pairs.first, pairs.last[twice])
    gaps = _gaps(of, fix, fixes, tracks)
    sure_dm = np.where(gaps.error_dm <= reach_dm(rules), gaps.distance_dm, -1)
    sure_dm = np.append(sure_dm[:count], sure_dm.take(last))
    learnt.learn(sure_dm[sure_dm >= 0], rules)
    near, far = _forces(gaps, learnt.dm(rules))
    del of, fix, gaps, sure_dm

    first_far, last_far = far[:count], far.take(last)
    force = (near[:count] + near.take(last)) >> 1
    # A vote that accuses rests on those of the two sightings that do.
    rows = np.flatnonzero(first_far | last_far)
    heard, first_far, last_far = pairs.take(rows), first_far[rows], last_far[rows]
    force[rows] = 0
    one = np.where(first_far > 0, heard.first, heard.last)
    two = np.where(last_far > 0, heard.last, heard.first)

    def cast(pairs: _Pairs, kind: int, force: Narrow) -> Cast:
        kinds = np.full(len(pairs), kind, np.int32)
        return Cast(pairs.of, pairs.by, kinds, force, pairs.first, pairs.last)

    far_force = np.maximum(first_far, last_far)
    # A conflict tells against both sides.
    named = cast(_Pairs(heard.by, heard.of, one, two), NAMED_FAR, far_force)
    return [
        cast(pairs, HEARD_NEAR, force).take(force > 0),
        cast(_Pairs(heard.of, heard.by, one, two), HEARD_FAR, far_force),
        named.take(~(fixes.sheltered[one] | fixes.sheltered[two])),
    ]
