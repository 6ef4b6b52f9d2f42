"""Evidence of a false position, gathered over the minutes until it suffices or falls apart."""

from dataclasses import dataclass

import numpy as np

from busproof import geo
from busproof.columns import Flags, Ints, first_of_each, spread
from busproof.registry import Registry
from busproof.trust import vote
from busproof.trust.memory import ByDevice
from busproof.trust.testimony import FAR, MISSED, Statements, reach_dm
from busproof.wire.position_rules import PositionRules

STATEMENTS_MAX = 40  # In one case.
ACCUSING = 30  # Centibans that make a minute count against a vehicle.
_MEMORY_S = 1800
_LIE_S = 60  # A smooth track that is off for less than this may be a receiver's error.
_CRUISE_DM_S = 250


@dataclass(frozen=True)
class Weighed(Statements):
    """`force_permille` now includes the witness's credibility."""

    odds: Ints  # That the witness was truthful at the time.


@dataclass(frozen=True)
class Proof:
    device: int
    since: int
    until: int
    centibans: int
    said: Weighed
    worth: Ints


class _Open(ByDevice):
    since: Ints  # The first sighting far from the claim, or 0 where there is no case.
    minutes: Ints  # That count against the vehicle.
    abrupt_time: Ints  # When its track last stepped sideways, as a receiver's error does.


def contradicted(said: Weighed, worth: Ints, rules: PositionRules) -> Ints:
    """The worth of each accusation that cannot be true together with the strongest one.

    A vehicle is in one place at a time, so its accusers must stand near each other.
    """
    result = np.zeros(len(said), np.int64)
    rows = np.flatnonzero(said.kind == FAR)
    rows = rows[np.argsort(said.accused[rows] << 10 | 1023 - worth[rows], kind="stable")]
    first = first_of_each(said.accused[rows])
    if first.all():
        return result
    lead = rows[first][np.cumsum(first) - 1]
    time = np.array((said.time, said.last_time))
    lat_e5 = np.array((said.lat_e5, said.last_lat_e5))
    lon_e5 = np.array((said.lon_e5, said.last_lon_e5))
    apart_dm = geo.distance_dm(lat_e5[:, lead], lon_e5[:, lead], lat_e5[:, rows], lon_e5[:, rows])
    allowed_dm = 2 * reach_dm(rules) + np.abs(time[:, rows] - time[:, lead]) * _CRUISE_DM_S
    result[rows] = worth[rows] * (apart_dm > allowed_dm).any(axis=0)
    return result


class Cases:
    """A case holds one statement for each witness, so that staying long earns no second voice."""

    def __init__(self) -> None:
        self._open = _Open()
        self._said = Weighed.none()

    def grow(self, size: int) -> None:
        self._open.grow(size)

    def note_abrupt(self, devices: Ints, time: int) -> None:
        self._open.abrupt_time[devices] = time

    def gather(
        self,
        said: Weighed,
        accused: Ints,
        time: int,
        odds: Ints,
        registry: Registry,
        rules: PositionRules,
    ) -> list[Proof]:
        """Add a minute's statements. It counts against the devices in `accused`, which is sorted.

        `odds` are by device. Returns the cases that are proven, and forgets them.
        """
        state = self._open
        if not (len(accused) or len(self._said)):
            return []
        state.minutes[accused] += 1
        said = said.take(state.minutes[said.accused] > 0)
        far = np.flatnonzero(said.kind == FAR)
        since, until = np.full(len(accused), 1 << 62), np.zeros(len(accused), np.int64)
        far = far[np.isin(said.accused[far], accused)]
        at = np.searchsorted(accused, said.accused[far])
        np.minimum.at(since, at, said.time[far])
        np.maximum.at(until, at, said.last_time[far])
        since = np.where(state.minutes[accused] > 1, state.since[accused], since)
        state.since[accused] = since

        before = self._said.accused
        kept = self._merged(said, time, registry)
        # A witness that has been found out since is not believed on what it said before.
        believed = np.where(
            kept.time < time - 60, np.minimum(kept.odds, odds[kept.witness]), kept.odds
        )
        worth = vote.worth_of(kept.kind, kept.force_permille, believed, rules.vote)
        device, sighted, missed = vote.tally(kept, worth, registry, rules.vote)
        # Misses bear out a sighting elsewhere, and prove nothing without one.
        score = sighted + np.minimum(missed, sighted >> 1)

        ripe = np.zeros(len(device), np.bool_)
        abrupt = state.abrupt_time[accused] >= since - 120
        lasting = until - since >= np.where(abrupt, rules.displacement.persist_s, _LIE_S)
        ripe[np.isin(device, accused[lasting & (state.minutes[accused] > 1)])] = True
        proven = ripe & (score >= rules.vote.fine_decibans * 10)
        proofs = []
        for number, centibans in zip(device[proven].tolist(), score[proven].tolist(), strict=True):
            rows = np.arange(*np.searchsorted(kept.accused, (number, number + 1)))
            row = np.searchsorted(accused, number)
            span = int(since[row]), int(until[row])
            proofs.append(Proof(number, *span, centibans, kept.take(rows), worth[rows]))

        going_on = device[(score > 0) & ~proven]
        minutes = state.minutes[going_on]
        state.minutes[before] = state.minutes[accused] = 0
        state.minutes[going_on] = minutes
        self._said = kept.take(state.minutes[kept.accused] > 0)
        return proofs

    def drop(self, device: int) -> None:
        if self._open.minutes[device]:
            self._open.minutes[device] = 0
            self._said = self._said.take(self._said.accused != device)

    def is_open(self, devices: Ints) -> Flags:
        return self._open.minutes[devices] > 0

    def _merged(self, said: Weighed, time: int, registry: Registry) -> Weighed:
        old = self._said
        old = old.take((old.time > time - _MEMORY_S) & (registry.active[old.witness] > 0))
        every = said.join(old)
        # A witness's latest sighting stands, and a miss only where it has none.
        order = np.argsort(every.pair << 1 | (every.kind == MISSED), kind="stable")
        order = order[first_of_each(every.pair[order])]
        starts = np.flatnonzero(first_of_each(every.accused[order]))
        counts = np.diff(starts, append=len(order))
        if counts.max(initial=0) > STATEMENTS_MAX:
            keys = -every.time[order], every.kind[order] == MISSED, every.accused[order]
            order = order[np.sort(np.lexsort(keys)[spread(counts)[1] < STATEMENTS_MAX])]
        return every.take(order)
