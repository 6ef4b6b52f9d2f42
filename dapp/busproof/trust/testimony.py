"""What each witness says of each vehicle in a minute, set against the claim at the same second."""

from dataclasses import dataclass

import numpy as np

from busproof import geo
from busproof.checks.model import Epoch
from busproof.columns import Flags, Ints, first_of_each, ints, starts_of
from busproof.registry import VEHICLE
from busproof.trust.memory import Rows, totals
from busproof.trust.tracks import ACCURACY, TAIL, Tracks, stated_error_dm
from busproof.wire.position_rules import PositionRules
from busproof.wire.reports import DEVICE_MAX, FIXES_MAX, HEARD_MAX

# A statement's kind. Of two by one witness on one vehicle, the higher stands.
MISSED, FAR, NEAR = range(3)
DEVICE_BITS = DEVICE_MAX.bit_length()
HEARD_USED_MAX = 16  # Of a longer list, a sample that changes every minute.
_NEIGHBOURS = 3  # Looked at on each side of a device, in each of two sweeps.
_ERROR_MAX_DM = 5000  # A claim that is vaguer than this is not confirmed.
_MASKS = range(1 << FIXES_MAX)
_LOWEST_BIT = ints([mask & -mask for mask in _MASKS])
_HIGHEST_BIT = ints([1 << mask.bit_length() >> 1 for mask in _MASKS])


@dataclass(frozen=True)
class _Sightings(Rows):
    """A witness, by device number, heard a vehicle from here."""

    accused: Ints
    witness: Ints
    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    error_dm: Ints


@dataclass(frozen=True)
class Statements(Rows):
    """One for each pair of devices, sorted by accused and witness. Positions are the witness's."""

    accused: Ints
    witness: Ints
    kind: Ints
    force_permille: Ints  # Lower for a single sighting, and towards the edge of range.
    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    claim_lat_e5: Ints
    claim_lon_e5: Ints
    distance_dm: Ints
    # The last sighting, where the first is above.
    last_time: Ints
    last_lat_e5: Ints
    last_lon_e5: Ints

    @property
    def pair(self) -> Ints:
        return self.accused << DEVICE_BITS | self.witness


def reach_dm(rules: PositionRules) -> int:
    """How far apart two honest fixes can lie when one device hears the other: four sigmas."""
    return rules.radio_range_m * 10 + rules.vote.gps_error_m * 57


class Hearing:
    """Keeps the sightings that come after a vehicle's last fix until its next fix is known."""

    def __init__(self) -> None:
        self._waiting = _Sightings.none()

    def statements(self, epoch: Epoch, tracks: Tracks, row_of: Ints) -> Statements:
        """`row_of` gives each device's report, or -1."""
        seconds = tracks.seconds()
        waiting = self._waiting
        present = np.minimum(row_of[waiting.accused], row_of[waiting.witness]) >= 0
        waiting = waiting.take(present & (waiting.time >= tracks.start - 60))
        first, last, self._waiting = _sightings(epoch, tracks, row_of, seconds)
        rules = epoch.rules.positions
        heard = _compare(first.join(waiting), last.join(waiting), tracks, row_of, seconds, rules)
        every = heard.join(_misses(epoch, tracks, seconds))
        order = np.argsort(every.pair << 2 | NEAR - every.kind, kind="stable")
        order = order[every.force_permille[order] > 0]
        return every.take(order[first_of_each(every.pair[order])])


def _sightings(
    epoch: Epoch, tracks: Tracks, row_of: Ints, seconds: Ints
) -> tuple[_Sightings, _Sightings, _Sightings]:
    """Each pair's first and last sighting that fixes enclose, and the pairs that have none."""
    reports = epoch.reports
    by, device, mask = reports.heard_report, reports.heard_device, reports.heard_mask
    listed = np.maximum(reports.heard_count, 0)
    if listed.max() > HEARD_USED_MAX:
        turn = (
            np.arange(len(by))
            - starts_of(listed)[by]
            + (reports.device * 7 + epoch.minute * 17)[by]
        )
        sample = np.flatnonzero(turn * 67 % listed[by] < HEARD_USED_MAX)  # A prime above HEARD_MAX.
        by, device, mask = by[sample], device[sample], mask[sample]
    device = device * (device < len(row_of))
    slots = totals(reports.fix_report, 1 << reports.fix_slot, len(tracks))
    mask, row = mask & slots[by], row_of[device]
    usable = (row >= 0) & (row != by) & (mask > 0) & (epoch.registry.kind[device] == VEHICLE)
    by, device, mask, row = by[usable], device[usable], mask[usable], row[usable]

    enclosed = np.bitwise_count(seconds[by] & (2 << tracks.time[-1][row] - tracks.start) - 1)
    slot = reports.fix_slot[tracks.first_fix[by] + enclosed - 1]
    usable_mask = mask & ((2 << slot) - 1) * (enclosed > 0)

    def at(rows: Ints, bit: Ints) -> _Sightings:
        witness = by[rows]
        rank = ints(np.bitwise_count(slots[witness] & bit - 1))
        return _seen_from(tracks, device[rows], witness, rank)

    now, later = np.flatnonzero(usable_mask), np.flatnonzero(usable_mask == 0)
    usable_mask = usable_mask[now]
    first, last = at(now, _LOWEST_BIT[usable_mask]), at(now, _HIGHEST_BIT[usable_mask])
    return first, last, at(later, _LOWEST_BIT[mask[later]])


def _seen_from(tracks: Tracks, accused: Ints, row: Ints, rank: Ints) -> _Sightings:
    fix = (rank + TAIL) * len(tracks) + row
    # A witness that has just jumped may be anywhere along the jump.
    error_dm = tracks.hop_dm.take(fix - len(tracks)) * tracks.hasty.take(fix - len(tracks))
    error_dm += stated_error_dm(tracks.fixes[ACCURACY].take(fix))
    place = tracks.time.take(fix), tracks.lat_e5.take(fix), tracks.lon_e5.take(fix)
    return _Sightings(accused, tracks.device[row], *place, error_dm)


def _compare(
    first: _Sightings,
    last: _Sightings,
    tracks: Tracks,
    row_of: Ints,
    seconds: Ints,
    rules: PositionRules,
) -> Statements:
    both, count = first.join(last), len(first)
    claim = tracks.locate(row_of[both.accused], both.time, seconds)
    distance_dm = geo.distance_dm(both.lat_e5, both.lon_e5, claim.lat_e5, claim.lon_e5)
    error_dm, reach = claim.error_dm + both.error_dm, reach_dm(rules)
    near = (distance_dm <= reach) & (error_dm <= _ERROR_MAX_DM)
    beyond_dm = (distance_dm - error_dm - reach) * ~claim.exempt
    beyond_dm = np.minimum(beyond_dm[:count], beyond_dm[count:])
    # A radio now and then carries further than it should, but hardly twice as far.
    far_force = np.minimum(beyond_dm * 1000 // reach, 1000)
    far_force = np.where(first.time == last.time, far_force * 3 >> 2, far_force)
    near_force = near[:count] * 500 + near[count:] * 500
    return Statements(
        first.accused,
        first.witness,
        np.where(near_force > 0, NEAR, FAR),
        np.maximum(near_force, far_force),
        first.time,
        first.lat_e5,
        first.lon_e5,
        claim.lat_e5[:count],
        claim.lon_e5[:count],
        distance_dm[:count],
        last.time,
        last.lat_e5,
        last.lon_e5,
    )


def _misses(epoch: Epoch, tracks: Tracks, seconds: Ints) -> Statements:
    """Witnesses that were well within range at mid-minute, and did not name the vehicle at all."""
    reports, rules = epoch.reports, epoch.rules.positions
    middle = np.minimum(np.bitwise_count(seconds & (1 << 25) - 1), tracks.count - 1)
    fix = (middle + TAIL) * len(tracks) + np.arange(len(tracks))
    rows = np.flatnonzero(reports.heard_count >= 0)
    one, other = _neighbours(
        tracks.lat_e5.take(fix[rows]), tracks.lon_e5.take(fix[rows]), tracks.device[rows], rules
    )
    row, by = rows[np.concatenate((one, other))], rows[np.concatenate((other, one))]
    device = tracks.device[row]
    named = np.append(reports.heard_report << DEVICE_BITS | reports.heard_device, 1 << 62)
    pair = by << DEVICE_BITS | device
    silent = (named[np.searchsorted(named, pair)] != pair) & (reports.heard_count[by] < HEARD_MAX)
    silent &= epoch.registry.kind[device] == VEHICLE
    row, by = row[silent], by[silent]

    seen = _seen_from(tracks, device[silent], by, middle[by])
    claim = tracks.locate(row, seen.time, seconds)
    distance_dm = geo.distance_dm(seen.lat_e5, seen.lon_e5, claim.lat_e5, claim.lon_e5)
    worst_dm = distance_dm + claim.error_dm + seen.error_dm + rules.vote.gps_error_m * 14
    inside: Flags = (worst_dm <= rules.radio_range_m * 10) & ~claim.exempt
    place = seen.time, seen.lat_e5, seen.lon_e5
    kind = np.full(len(row), MISSED)
    claimed = claim.lat_e5, claim.lon_e5, distance_dm
    return Statements(seen.accused, seen.witness, kind, inside * 1000, *place, *claimed, *place)


def _neighbours(
    lat_e5: Ints, lon_e5: Ints, device: Ints, rules: PositionRules
) -> tuple[Ints, Ints]:
    """A bounded sample of the pairs that lie near each other, however large the crowd.

    The map is cut into strips, twice, so that two devices within range share at least one. Along
    a strip, each device is paired with the next few.
    """
    range_e5 = rules.radio_range_m * 1000 // geo.MM_PER_E5 + 1
    reach_e5 = 2 * range_e5 * geo.COS_ONE // np.maximum(geo.cos_lat(lat_e5), geo.COS_ONE // 8)
    half_strip = (lat_e5 + 90_00000) // range_e5
    strip = np.concatenate((half_strip >> 1 << 1, half_strip + 1 | 1))
    key = strip << 27 | np.tile(lon_e5 + 180_00000, 2)
    order = np.lexsort((np.tile(device, 2), key))
    key, row = np.append(key[order], np.full(_NEIGHBOURS, 1 << 62)), order % max(len(device), 1)
    ahead = np.arange(len(row)) + np.arange(1, _NEIGHBOURS + 1)[:, None]
    step, at = np.nonzero(key[ahead] - key[: len(row)] <= reach_e5[row])
    one, other = row[at], row[at + step + 1]
    # Within one half strip, both sweeps would find the pair.
    new = (order[at] < len(device)) | (half_strip[one] >> 1 != half_strip[other] >> 1)
    return one[new], other[new]
