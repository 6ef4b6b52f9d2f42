"""A case: the votes on one suspect, kept from minute to minute until the rule closes it."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import (
    Flags,
    Ints,
    first_of_each,
    group_numbers,
    ints,
    matches,
    order_by,
    spread,
)
from busproof.arithmetic.tables import ByDevice
from busproof.city.registry import Registry
from busproof.epochs.epoch import Epoch
from busproof.trust.forgeries import Forgeries
from busproof.trust.tracks import OWN_HOPS, TAIL_FIXES, Tracks
from busproof.trust.votes import HEARD_FAR, NAMED_FAR, Votes, reach_dm
from busproof.trust.weights import weigh
from busproof.wire.position_rules import PositionRules

_VOTES_MAX = 40  # In one case: the newest, from witnesses that are believed.
_MEMORY_S = 1800  # An older vote is of another trip.
_CARRIED_OVER_S = 10  # A sighting this soon before a minute is voted on with that minute.
_TOGETHER_S = 20  # Two fixes' time: within it, a bus is still among the same devices.


class Vote(NamedTuple):
    """One witness's vote in a case. Times are Unix seconds."""

    witness: int  # Its device's number, or a private passenger's pseudonym, which is negative.
    kind: int
    centibans: int  # Its weight: positive against the claim, negative for it.
    own_operator: int  # True if the witness has the vehicle's operator.
    since: int  # When the witness first voted this way, perhaps minutes ago.
    time: int  # The first and the last second of its latest vote.
    last_time: int
    distance_dm: int  # From the witness to the claim, at `time`.
    frozen: int  # True if the claim had not moved since the fix before.
    named_back: int  # True if it is HEARD_FAR, and the vehicle's own report names this witness.
    among_accusers: int  # True if it is NAMED_FAR, and a HEARD_FAR witness was right there.
    lat_e5: int
    lon_e5: int
    claim_lat_e5: int
    claim_lon_e5: int

    @property
    def is_private(self) -> bool:
        return self.witness < 0


class Forgery(NamedTuple):
    """The vehicle says that it heard a device here, while others heard that device far away."""

    named: int
    time: int
    lat_e5: int
    lon_e5: int


class Case(NamedTuple):
    """One vote for each witness, so that staying long earns no second voice.

    Each `last_` is a time at which the vehicle did so, or 0. Under the vote's first edition,
    nothing is known of jumps, silence or forgeries.
    """

    device: int
    has_new_vote: int  # True if a vote was cast in the minute being judged.
    last_named_anyone: int  # The minute in which its report listed a device as heard.
    last_stepped_aside: int  # The minute in which its track did, or resumed after a lost report.
    last_echo: int  # The second at which it bore out a position that others refuted.
    last_jumped_away: int  # The second of an impossible move that it has not taken back.
    silent_since: int  # Its last fix, if it sent none in the minute being judged; or else 0.
    votes: list[Vote]
    forgeries: list[Forgery]


@dataclass(frozen=True)
class KeptVotes(Votes):
    """`force_permille` now includes the witness's credibility."""

    odds: Ints  # That the witness was truthful at the time.
    since: Ints
    named_back: Ints


class Cases(ByDevice):
    _open: Ints
    _last_named_anyone: Ints
    _last_stepped_aside: Ints
    _last_echo: Ints
    _last_jumped_away: Ints
    _last_fix: Ints

    def __init__(self) -> None:
        super().__init__()
        self._votes = KeptVotes.none()
        self.forgeries = Forgeries()

    def note(self, time: int, naming: Ints, stepping_aside: Ints, echoes: Votes) -> None:
        self._last_named_anyone[naming] = self._last_stepped_aside[stepping_aside] = time
        np.maximum.at(self._last_echo, echoes.witness, echoes.last_time)

    def follow(self, tracks: Tracks) -> None:
        """Note each device's last fix, and its jumps, of which every second one is a return."""
        self._last_fix[tracks.device] = tracks.time[-1]
        jumps = tracks.jump[OWN_HOPS]
        rows = np.flatnonzero(jumps.sum(axis=0) % 2)
        device, time = tracks.device[rows], tracks.time[TAIL_FIXES:, rows] * jumps[:, rows]
        was_away = self._last_jumped_away[device] > tracks.start - _MEMORY_S
        self._last_jumped_away[device] = np.where(was_away, 0, time.max(axis=0))

    def forget_conduct(self) -> None:
        """Drop what only the second edition knows, as the city has gone back to the first."""
        if self._last_fix.any():
            self._last_fix[:] = self._last_jumped_away[:] = 0
            self.forgeries = Forgeries()

    def are_waiting(self) -> bool:
        return len(self._votes) > 0

    def is_open(self, devices: Ints) -> Flags:
        return self._open[devices] > 0

    def gather(self, new: KeptVotes, epoch: Epoch, odds: Ints) -> list[Case]:
        """Add a minute's votes on suspects, and return every case. `odds` are by device."""
        registry, rules, time = epoch.registry, epoch.rules.positions, epoch.minute * 60
        self._open[self._votes.accused] = 0
        self._votes = kept = self._merged(new, time, registry)
        self._open[kept.accused] = 1
        # A witness that has been found out since is not believed on what it said before.
        earlier = kept.last_time < time - _CARRIED_OVER_S
        believed = np.where(earlier, np.minimum(kept.odds, odds[kept.witness]), kept.odds)
        columns = vars(kept) | {
            "centibans": weigh(kept, believed, registry, rules.vote),
            "own_operator": registry.operator[kept.witness] == registry.operator[kept.accused],
            "among_accusers": _among_accusers(kept, rules),
        }
        votes = list(map(Vote._make, ints([columns[name] for name in Vote._fields]).T.tolist()))
        starts = np.flatnonzero(first_of_each(kept.accused))
        device = kept.accused[starts]
        conduct = self._last_named_anyone, self._last_stepped_aside, self._last_echo
        facts = [device, np.isin(device, new.accused), *(c[device] for c in conduct)]
        last_fix = self._last_fix[device]
        facts += [self._last_jumped_away[device], last_fix * (last_fix < time)]
        spans = pairwise([*starts.tolist(), len(votes)])
        return [
            Case._make((*row, votes[first:end], [*map(Forgery._make, self.forgeries.by(row[0]))]))
            for row, (first, end) in zip(ints(facts).T.tolist(), spans, strict=True)
        ]

    def close(self, devices: list[int]) -> None:
        if devices:
            self._open[devices] = 0
            self._votes = self._votes.take(self.is_open(self._votes.accused))

    def _merged(self, new: KeptVotes, time: int, registry: Registry) -> KeptVotes:
        old = self._votes
        old = old.take((old.time > time - _MEMORY_S) & (registry.active[old.witness] > 0))
        every = new.join(old)
        # The latest time that a witness heard the vehicle stands, and anything less only if none.
        order = order_by(every.pair, np.maximum(HEARD_FAR - every.kind, 0))
        first = first_of_each(every.pair[order])
        again = np.flatnonzero(~first[1:] & (every.kind[order[1:]] == every.kind[order[:-1]]))
        every.since[order[again]] = every.since[order[again + 1]]
        order = order[first]
        counts = np.bincount(group_numbers(every.accused[order]))
        if counts.max(initial=0) > _VOTES_MAX:
            keys = -every.time[order], every.odds[order] < 0, every.accused[order]
            order = order[np.sort(np.lexsort(keys)[spread(counts)[1] < _VOTES_MAX])]
        return every.take(order)


def _among_accusers(votes: Votes, rules: PositionRules) -> Flags:
    """Marks the devices that a vehicle names at the very place where its accusers have it."""
    named, far = np.flatnonzero(votes.kind == NAMED_FAR), np.flatnonzero(votes.kind == HEARD_FAR)
    one, other = matches(votes.accused[far], votes.accused[named])
    one, other = named[one], far[other]
    time, lat_e5, lon_e5 = votes.time, votes.lat_e5, votes.lon_e5
    apart_dm = geo.distance_dm(lat_e5[one], lon_e5[one], lat_e5[other], lon_e5[other])
    together = (np.abs(time[one] - time[other]) <= _TOGETHER_S) & (apart_dm <= 2 * reach_dm(rules))
    marked = np.zeros(len(votes), np.bool_)
    marked[one[together]] = True
    return marked
