"""The `paper` rule set: sections 4, 5 and 8.2 of Loivos et al. (2025), as written.

An input there is one position. Here that is a report's first fix, with what was heard at it.
"""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo, grid
from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints, spread
from busproof.arithmetic.tables import ByDevice, Rows
from busproof.city.registry import FIXED, VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.trust import lateration
from busproof.trust.episodes import Episodes
from busproof.trust.standing import CONFIRMED, PLAUSIBLE, REJECTED, UNRATED
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import FalsePosition, ImpossibleMove, Vote
from busproof.wire.reports import HEARD_MAX

_CELL_VOTERS_MAX = 96  # In a thicker crowd, some who failed to hear a vehicle are not counted.
_VOTES_SHOWN_MAX = 40  # Keeps the notice small.
_ELAPSED_S_MAX = 86_400  # Keeps its square small; in a day a bus gets anywhere.


@dataclass(frozen=True)
class _Votes(Rows):
    """Sorted by accused; both are rows of the epoch."""

    accused: Ints
    witness: Ints
    heard: Ints
    distance_dm: Ints


class _Snapshot:
    def __init__(self, epoch: Epoch) -> None:
        reports, registry = epoch.reports, epoch.registry
        fix = np.flatnonzero(first_of_each(reports.fix_report))
        self.device = device = reports.device
        fixed = registry.kind[device] == FIXED
        self.time, self.slot = reports.fix_time[fix], reports.fix_slot[fix]
        self.lat_e5 = np.where(fixed, registry.lat_e5[device], reports.fix_lat_e5[fix])
        self.lon_e5 = np.where(fixed, registry.lon_e5[device], reports.fix_lon_e5[fix])
        self.speed_cm_s, self.sheltered = reports.fix_speed_cm_s[fix], epoch.fix_sheltered[fix]

    def point(self, row: int) -> Point:
        return Point(int(self.time[row]), int(self.lat_e5[row]), int(self.lon_e5[row]))


class _Anchors(ByDevice):
    """Where each vehicle's next displacement is measured from."""

    time: Ints
    lat_e5: Ints
    lon_e5: Ints
    speed_cm_s: Ints
    sheltered: Ints
    proven: Ints  # It goes back to a lateration proof, without which the next one proves nothing.


_Lie = tuple[int, int, int, FalsePosition | ImpossibleMove]  # Device, start, end and evidence.


class PaperRules:
    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self._anchors = _Anchors()

    def judge(self, epoch: Epoch, row_of: Ints, exempt: Ints) -> tuple[Ints, list[_Lie]]:
        """Each report's verdict, and the lies that begin in this minute."""
        rules, anchors, now = epoch.rules.positions, self._anchors, _Snapshot(epoch)
        anchors.grow(len(epoch.registry))
        device, size, start = now.device, len(now.device), epoch.minute * 60
        checked = (
            (epoch.registry.kind[device] == VEHICLE) & ~now.sheltered & ~np.isin(device, exempt)
        )

        cast = _votes(epoch, now, row_of, checked)
        favourable = (cast.heard > 0) & (cast.distance_dm <= rules.radio_range_m * 10)
        voters = np.bincount(cast.accused, minlength=size)
        margin = 2 * np.bincount(cast.accused[favourable], minlength=size) - voters
        decisive = voters > rules.paper.voters_above
        outvoted = decisive & (margin < 0)

        # Equation 1 of section 5. A feed without speeds is given the benefit of top speed.
        seconds, speed_cm_s = now.time - anchors.time[device], anchors.speed_cm_s[device]
        seconds = np.minimum(seconds, _ELAPSED_S_MAX)
        speed_cm_s[speed_cm_s < 0] = rules.displacement.speed_max_km_h * 1000 // 36
        reachable_dm = (2 * speed_cm_s + rules.paper.acceleration_cm_s2 * seconds) * seconds // 20
        moved_dm = geo.distance_dm(
            anchors.lat_e5[device], anchors.lon_e5[device], now.lat_e5, now.lon_e5
        )
        measured = (
            checked & ~outvoted & (anchors.time[device] > 0) & (anchors.sheltered[device] == 0)
        )
        too_far = measured & (moved_dm > reachable_dm)

        verdict = np.where(measured & (anchors.proven[device] > 0), PLAUSIBLE, UNRATED)
        verdict[decisive & (margin > 0)] = CONFIRMED
        verdict[outvoted | too_far] = REJECTED
        rejected = verdict == REJECTED
        lies: list[_Lie] = []
        for row in np.flatnonzero(rejected & ~self._episodes.is_open(device, start)).tolist():
            number, claim = int(device[row]), now.point(row)
            if outvoted[row]:
                rows = np.arange(*np.searchsorted(cast.accused, (row, row + 1)))
                evidence = _false_position(epoch, now, row, cast.take(rows))
                lies.append((number, claim.time, claim.time, evidence))
            else:
                origin = Point(
                    *(int(c[number]) for c in (anchors.time, anchors.lat_e5, anchors.lon_e5))
                )
                metres = int(moved_dm[row]) // 10, int(reachable_dm[row]) // 10
                move = ImpossibleMove(origin, claim, *metres, [origin, claim])
                lies.append((number, origin.time, claim.time, move))
        self._episodes.record(device, rejected, verdict == CONFIRMED, start)
        self._anchor(now, verdict, ~rejected if rules.update else verdict == CONFIRMED)
        return verdict, lies

    def _anchor(self, now: _Snapshot, verdict: Ints, kept: Flags) -> None:
        anchors, device = self._anchors, now.device[kept]
        anchors.time[device], anchors.speed_cm_s[device] = now.time[kept], now.speed_cm_s[kept]
        anchors.lat_e5[device], anchors.lon_e5[device] = now.lat_e5[kept], now.lon_e5[kept]
        anchors.sheltered[device] = now.sheltered[kept]
        anchors.proven[device] = verdict[kept] != UNRATED


def _votes(epoch: Epoch, now: _Snapshot, row_of: Ints, checked: Flags) -> _Votes:
    """One for each device that heard a checked vehicle, or claims to be in range of it, or both."""
    reports, size, range_m = epoch.reports, len(now.device), epoch.rules.positions.radio_range_m
    by, named = reports.heard_report, reports.heard_device
    row = row_of[named * (named < len(row_of))]
    heard = (row >= 0) & checked[row] & (reports.heard_mask >> now.slot[by] & 1 > 0)

    cell = grid.cell_of(now.lat_e5, now.lon_e5)
    # A list that is full may have been cut, so its silence is no vote.
    voters = np.flatnonzero(reports.heard_count < HEARD_MAX)
    voters = voters[np.lexsort((now.device[voters], cell[voters]))]
    rows = np.flatnonzero(checked)
    lat_e5, lon_e5 = now.lat_e5[rows], now.lon_e5[rows]
    asker, wanted = grid.cells_near(lat_e5, lon_e5, lat_e5, lon_e5, range_m)
    low, high = np.searchsorted(cell[voters], (wanted, wanted + 1))
    group, rank = spread(np.minimum(high - low, _CELL_VOTERS_MAX))
    nearby = rows[asker[group]] * size + voters[low[group] + rank]

    pairs, first = np.unique(np.append(row[heard] * size + by[heard], nearby), return_index=True)
    accused, witness = np.divmod(pairs, size)
    distance_dm = geo.distance_dm(
        now.lat_e5[accused], now.lon_e5[accused], now.lat_e5[witness], now.lon_e5[witness]
    )
    cast = _Votes(accused, witness, ints(first < heard.sum()), distance_dm)
    # A witness whose sighting could not be authenticated has neither heard nor missed the vehicle.
    abstains = (row >= 0) & (reports.heard_mask == 0)
    cast = cast.take(~np.isin(pairs, row[abstains] * size + by[abstains]))
    accused, witness, distance_dm = cast.accused, cast.witness, cast.distance_dm
    return cast.take((accused != witness) & ((cast.heard > 0) | (distance_dm <= range_m * 10)))


def _false_position(epoch: Epoch, now: _Snapshot, row: int, cast: _Votes) -> FalsePosition:
    range_m, claim = epoch.rules.positions.radio_range_m, now.point(row)
    shown = cast.take(np.argsort(now.device[cast.witness], kind="stable")[:_VOTES_SHOWN_MAX])
    votes = []
    for by, heard, distance_dm in zip(
        shown.witness.tolist(), shown.heard.tolist(), shown.distance_dm.tolist(), strict=True
    ):
        witness = epoch.registry.devices[now.device[by]]
        who = witness.id, witness.kind, witness.operator
        supports = bool(heard) and distance_dm <= range_m * 10
        votes.append(
            Vote(*who, now.point(by), claim, distance_dm // 10, bool(heard), supports, 1000)
        )
    # The paper takes the inputs of one epoch to be simultaneous.
    sightings = [v.position._replace(time=claim.time) for v in votes if v.heard and not v.supports]
    region = lateration.region(sightings, sightings[0], range_m * 10) if sightings else []
    return FalsePosition(
        claim, [claim], range_m, votes, region, votes_omitted=len(cast) - len(votes)
    )
