"""One minute of the `field` vote, from the sightings to the cases that they prove."""

from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, first_of_each, flags
from busproof.arithmetic.tables import ByDevice, totals
from busproof.city.registry import NO_OPERATOR, VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.trust import silences, vote
from busproof.trust.cases import ACCUSING, Cases, Proof, Weighed
from busproof.trust.credibility import Credibility
from busproof.trust.sightings import Hearing
from busproof.trust.statements import ABSENT, FAR, NEAR, Statements
from busproof.trust.tracks import Tracks
from busproof.wire.batch import Reports

_CONVICTED = -100  # The best odds of being truthful that a device has while its lie lasts.
_REFUTED = 200  # Centibans.
_SMEARING = 40
_CRUISE_DM_S = 250
_SMEAR_S = 600
_EQUIPPED_S = 86_400


@dataclass(frozen=True)
class Ballot:
    """By report. `against` is the minute's evidence in centibans, and `sighted` its firm part."""

    voted: Flags
    against: Ints
    sighted: Ints
    credibility: Ints
    suspected: Flags
    proofs: list[Proof]
    reach_dm: int


class _Radios(ByDevice):
    """When each device last did so."""

    listened: Ints
    was_smeared: Ints


class Voting:
    def __init__(self, credibility: Credibility) -> None:
        self._credibility = credibility
        self._hearing = Hearing()
        self._beliefs = vote.Beliefs()
        self._cases = Cases()
        self._radios = _Radios()

    def grow(self, size: int) -> None:
        for part in (self._beliefs, self._cases, self._radios):
            part.grow(size)

    def is_equipped(self, devices: Ints, time: int) -> Flags:
        """A device that says "no radio" is still expected to have the one that it had today."""
        return self._radios.listened[devices] > time - _EQUIPPED_S

    def hold(self, epoch: Epoch, tracks: Tracks, row_of: Ints, convicted: Flags) -> Ballot | None:
        """None where no witness has anything to say."""
        rules, registry, device = epoch.rules.positions, epoch.registry, tracks.device
        if not len(said := self._statements(epoch, tracks, row_of)):
            return None
        of, by, mirror = row_of[said.accused], row_of[said.witness], said.mirrors()
        odds = self._beliefs.weigh(said, mirror, device, row_of, registry, rules.vote)
        odds = np.where(convicted[by], np.minimum(odds, _CONVICTED), odds)
        truthful = (self._beliefs.odds[device] > 0) & ~convicted
        working = (epoch.reports.heard_count >= 0) & truthful
        self._credibility.record_witnessing(device, working, said, by, truthful[of])
        node, _, credibility = self._credibility.of_devices(device, registry, rules)

        said = replace(said, force_permille=said.force_permille * credibility[by] // 1000)
        worth = vote.worth_of(said, odds, registry, rules.vote)
        reach_dm = self._hearing.reach.dm(rules)
        slander = _slander(said, worth, reach_dm)
        heeded = self._heed(said, worth, of, slander, epoch)
        worth *= ~slander
        count = vote.tally(said, worth, of, len(device), registry, rules.vote)
        sighted = count.far - count.support
        self._credibility.record_support(device, said, of, worth, node[by], registry, odds)
        echoes = said.take((said.kind == NEAR) & (sighted >= _REFUTED)[of])
        hearing = device[epoch.reports.heard_count > 0]
        self._cases.note(tracks.start, hearing, device[tracks.abrupt()], echoes)

        accused = totals(of, worth * (said.kind >= ABSENT) * (worth > 0), len(device)) >= ACCUSING
        accused |= self._cases.is_open(device)
        accused &= ~convicted & (registry.kind[device] == VEHICLE)
        rows = np.flatnonzero(accused[of] & heeded)
        proofs = []
        if len(rows):
            candid = _candid(said, of, mirror, epoch.reports)
            weighed = Weighed(**vars(said), odds=odds, since=said.time, candid=candid)
            proofs = self._cases.gather(weighed.take(rows), epoch, self._beliefs.odds)
        voted = np.bincount(of, minlength=len(device)) > 0
        suspected = self._cases.is_open(device) & (count.against > 0)
        return Ballot(voted, count.against, sighted, credibility, suspected, proofs, reach_dm)

    def _statements(self, epoch: Epoch, tracks: Tracks, row_of: Ints) -> Statements:
        device, listed = tracks.device, epoch.reports.heard_count
        if listed.max() < 0:
            return Statements.none()
        self._radios.listened[device[listed >= 0]] = tracks.start
        parts = self._hearing.statements(epoch, tracks, row_of)
        parts += silences.misses(epoch, tracks, self.is_equipped(device, tracks.start))
        if not parts:
            return Statements.none()
        every = parts[0].join(*parts[1:])
        key = every.pair << 3 | NEAR - every.kind
        order = np.argsort(key, kind="stable")
        return every.take(order[first_of_each(key[order] >> 3)])

    def _heed(self, said: Statements, worth: Ints, of: Ints, slander: Flags, epoch: Epoch) -> Flags:
        """Which statements may go into a case.

        Where much of what is said against a vehicle is slander, only the city may accuse it for a
        while. Its own operator has no part in that, or it could shield a liar by smearing it.
        """
        device, operator, time = epoch.reports.device, epoch.registry.operator, epoch.minute * 60
        far = said.kind == FAR
        if slander.any():
            foreign = operator[said.witness] != operator[said.accused]
            smear = totals(of, worth * (slander & foreign), len(device))
            rest = totals(of, worth * (far & ~slander), len(device))
            self._radios.was_smeared[device[(smear >= _SMEARING) & (2 * smear >= rest)]] = time
        smeared = (self._radios.was_smeared[device] >= time - _SMEAR_S)[of]
        return flags(~(slander | (far & smeared & (operator[said.witness] != NO_OPERATOR))))


def _candid(said: Statements, of: Ints, mirror: Ints, reports: Reports) -> Ints:
    """Marks the accusers that the vehicle itself names, although they are far from its claim."""
    far = np.flatnonzero(said.kind == FAR)
    in_its_story = (mirror[far] >= 0) & (said.kind[mirror[far]] == NEAR)
    candid = np.zeros(len(said), np.int64)
    candid[far] = ~silences.omits(reports, of[far], said.witness[far]) & ~in_its_story
    return candid


def _slander(said: Statements, worth: Ints, reach_dm: int) -> Flags:
    """A vehicle is in one place at a time, so its accusers must stand near the strongest one."""
    slander = np.zeros(len(said), np.bool_)
    rows = np.flatnonzero(said.kind == FAR)
    rows = rows[np.argsort(said.accused[rows] << 8 | 255 - worth[rows], kind="stable")]
    first = first_of_each(said.accused[rows])
    if first.all():
        return slander
    lead = rows[first][np.cumsum(first) - 1]
    for time, lat_e5, lon_e5 in (
        (said.time, said.lat_e5, said.lon_e5),
        (said.last_time, said.last_lat_e5, said.last_lon_e5),
    ):
        apart_dm = geo.distance_dm(lat_e5[lead], lon_e5[lead], lat_e5[rows], lon_e5[rows])
        slander[rows] |= apart_dm > 2 * reach_dm + np.abs(time[rows] - time[lead]) * _CRUISE_DM_S
    return slander
