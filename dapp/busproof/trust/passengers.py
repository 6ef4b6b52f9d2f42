"""What private passengers' testimonies say of a claim, and what they may weigh.

A passenger has no record to be judged by, and may be anyone's friend. So each has a newcomer's
voice, and together with the public phones they count as one rival.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, ints
from busproof.city.registry import NO_OPERATOR, PHONE, Registry
from busproof.epochs.beacons import Beacons
from busproof.epochs.epoch import Epoch
from busproof.trust.cases import Case, Vote
from busproof.trust.tracks import Tracks
from busproof.trust.votes import HEARD_FAR, HEARD_NEAR
from busproof.trust.weights import rival_centibans_max
from busproof.wire.position_rules import VoteRules
from busproof.wire.seals import tag_at
from busproof.wire.testimony import CELL_E5, NO_NONCE, PERIOD_S, SECONDS_HEARD, Testimony, pseudonym

_VOICE_CENTIBANS = 70  # Five to one, as for a device of which nothing is known.
_CELL_ERROR_DM = 1600  # From a cell's centre to its corner.
_ERROR_MAX_DM = 5000  # A claim that is vaguer than this is not borne out.
_VOTES_MAX = 12  # On one vehicle: the newest. Four fill the cap.


class Word(NamedTuple):
    """A testimony whose tags were genuine, as a vote. Its witness is a pseudonym."""

    device: int
    nonce: bytes
    vote: Vote


def words_in(epoch: Epoch, tracks: Tracks, row_of: Ints, reach_dm: int) -> Iterator[Word]:
    registry = epoch.registry
    for said, link, _ in epoch.testimonies:
        if row_of[said.device] < 0 or not _is_genuine(said, epoch.beacons):
            continue
        place, error_dm = _place_of(said, registry, reach_dm)
        claim = tracks.locate(row_of[[said.device]], ints([said.time]))
        claimed = int(claim.lat_e5[0]), int(claim.lon_e5[0])
        distance_dm = geo.apart_dm(place, claimed)
        if distance_dm > reach_dm + error_dm + claim.error_dm[0] and not claim.sheltered[0]:
            kind, centibans = HEARD_FAR, _VOICE_CENTIBANS
        elif distance_dm <= reach_dm + error_dm and claim.error_dm[0] <= _ERROR_MAX_DM:
            kind, centibans = HEARD_NEAR, -_VOICE_CENTIBANS
        else:
            continue
        times, frozen = (said.time,) * 3, int(claim.frozen[0])
        vote = Vote(
            pseudonym(link), kind, centibans, 0, *times, distance_dm, frozen, 0, 0, *place, *claimed
        )
        yield Word(said.device, said.nonce, vote)


def _is_genuine(said: Testimony, beacons: Beacons) -> bool:
    heard = [(said.device, said.tags), *[(said.anchor, said.anchor_tags)] * bool(said.anchor)]
    return all(
        beacons.is_genuine(device, said.time + second, tag_at(tags, second))
        for device, tags in heard
        for second in range(SECONDS_HEARD)
    )


def _place_of(said: Testimony, registry: Registry, reach_dm: int) -> tuple[tuple[int, int], int]:
    """Where the phone was, and how far from there it may have been."""
    if said.anchor:
        return (int(registry.lat_e5[said.anchor]), int(registry.lon_e5[said.anchor])), reach_dm
    half = CELL_E5 // 2
    return (said.cell_row * CELL_E5 + half, said.cell_column * CELL_E5 + half), _CELL_ERROR_DM


class PassengerVotes:
    """Those of one period alone, as a passenger has a new pseudonym in the next."""

    def __init__(self) -> None:
        self._period = 0
        self._votes: dict[int, list[Vote]] = {}

    def record(self, words: list[Word], time: int, rules: VoteRules) -> dict[int, int]:
        """Keep the votes of the minute from this time, and return their weight on each vehicle."""
        if time // PERIOD_S != self._period:
            self._period, self._votes = time // PERIOD_S, {}
        new: dict[int, list[Vote]] = {}
        for device, nonce, vote in words:
            if nonce == NO_NONCE:
                new.setdefault(device, []).append(vote)
                self._votes[device] = [*self._votes.get(device, ()), vote][-_VOTES_MAX:]
        return {
            device: sum(vote.centibans for vote in _capped(votes, 0, rules))
            for device, votes in new.items()
        }

    def forget(self, borne_out: Ints) -> None:
        """Other devices bear these out now, which would have closed a case that they had opened."""
        for device in borne_out[np.isin(borne_out, list(self._votes))].tolist():
            del self._votes[device]

    def joined(self, case: Case, time: int, registry: Registry, rules: VoteRules) -> Case:
        """The case with the passengers' votes, in the room that the public phones leave."""
        if not (votes := self._votes.get(case.device)):
            return case
        taken_centibans = sum(
            max(vote.centibans, 0)
            for vote in case.votes
            if registry.kind[vote.witness] == PHONE
            and registry.operator[vote.witness] == NO_OPERATOR
        )
        return case._replace(
            votes=case.votes + _capped(votes, taken_centibans, rules),
            has_new_vote=case.has_new_vote or votes[-1].time >= time,
        )


def _capped(votes: list[Vote], taken_centibans: int, rules: VoteRules) -> list[Vote]:
    """An operator knows its buses' tags, so support counts as little as its own devices' would."""
    allowed, capped = rival_centibans_max(rules), []
    for vote in votes:
        together = _VOICE_CENTIBANS * sum(other.kind == vote.kind for other in votes)
        if vote.kind == HEARD_FAR:
            centibans = (
                _VOICE_CENTIBANS * min(max(allowed - taken_centibans, 0), together) // together
            )
        else:
            share = _VOICE_CENTIBANS * min(allowed, together) // together
            centibans = -(share * rules.own_operator_percent // 100)
        capped.append(vote._replace(centibans=centibans))
    return capped
