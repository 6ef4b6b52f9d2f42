"""Evidence of a false position, gathered over the minutes until it suffices or falls apart."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, first_of_each, flags, matches, spread
from busproof.arithmetic.tables import ByDevice, totals
from busproof.city.registry import Registry
from busproof.epochs.epoch import Epoch
from busproof.trust import vote
from busproof.trust.statements import FAR, MISSED, NAMED, Statements, reach_dm
from busproof.wire.position_rules import PositionRules, VoteRules

STATEMENTS_MAX = 40  # In one case.
ACCUSING = 30  # Centibans below which a statement is too weak to open a case or to date a lie.
_MEMORY_S = 1800
_NEVER = 1 << 60
_PARTING_DM_S = 400  # How fast a true position and a false one can draw apart.
_NOTE_S = 120
_TOGETHER_S = 20
_ECHO_S = 90
_ECHO = 50  # Centibans, as is the next.
_SOME = 20
_LIE_S = 10  # How long a lie must last where both the accusers and the place claimed show it.
_ONE_SIDED_LIE_S = 90


@dataclass(frozen=True)
class Weighed(Statements):
    """`force_permille` now includes the witness's credibility."""

    odds: Ints  # That the witness was truthful at the time.
    since: Ints  # When the witness first said this.
    candid: Ints  # The vehicle names this accuser itself.


@dataclass(frozen=True)
class Proof:
    device: int
    since: int
    until: int
    centibans: int
    echo_centibans: int  # The part of those that no statement accounts for.
    said: Weighed
    worth: Ints


class _Suspects(ByDevice):
    open: Ints
    hearing_time: Ints  # When it last named anyone.
    abrupt_time: Ints  # When its track last stepped aside, as a receiver's error does.
    echo_time: Ints  # When it last bore out a position that others refuted.


class Cases:
    """A case holds one statement for each witness, so that staying long earns no second voice."""

    def __init__(self) -> None:
        self._suspects = _Suspects()
        self._said = Weighed.none()

    def grow(self, size: int) -> None:
        self._suspects.grow(size)

    def note(self, time: int, hearing: Ints, abrupt: Ints, echoes: Statements) -> None:
        suspects = self._suspects
        suspects.hearing_time[hearing] = suspects.abrupt_time[abrupt] = time
        np.maximum.at(suspects.echo_time, echoes.witness, echoes.last_time)

    def is_open(self, devices: Ints) -> Flags:
        return self._suspects.open[devices] > 0

    def gather(self, said: Weighed, epoch: Epoch, odds: Ints) -> list[Proof]:
        """Add a minute's statements on vehicles under suspicion. `odds` are by device.

        Returns the cases that are proven, and forgets them.
        """
        registry, rules, time = epoch.registry, epoch.rules.positions.vote, epoch.minute * 60
        self._suspects.open[self._said.accused] = 0
        kept = self._merged(said, time, registry)
        first = first_of_each(kept.accused)
        device, starts, case = kept.accused[first], np.flatnonzero(first), np.cumsum(first) - 1
        # A witness that has been found out since is not believed on what it said before.
        earlier = kept.last_time < time - 10
        believed = np.where(earlier, np.minimum(kept.odds, odds[kept.witness]), kept.odds)
        worth = vote.worth_of(kept, believed, registry, rules)
        whole = vote.tally(kept, worth, case, len(device), registry, rules)

        # A bus whose receiver errs still names the devices that it is really among.
        unechoed = self._suspects.echo_time[kept.accused] < kept.since - _ECHO_S
        truly_heard = kept.candid | (unechoed & _named_among_accusers(kept, epoch.rules.positions))
        candid = 4 * totals(case, worth * truly_heard, len(device)) > whole.far
        # A fix that does not move may be frozen, unless the report hides who is around.
        deaf = self._suspects.hearing_time[device] < time - _NOTE_S
        excused = candid | deaf | (whole.far < ACCUSING)
        worth *= ~(excused[case] & (kept.frozen > 0) & (worth > 0))
        since, until, bears = _lie(kept, worth, starts, case)
        count = vote.tally(kept, worth * bears, case, len(device), registry, rules)
        echo = _ECHO * (self._suspects.echo_time[device] >= since - _ECHO_S)
        proven = self._suffices(device, count, echo, since, until, candid, rules)
        proven &= np.bincount(np.searchsorted(device, said.accused), minlength=len(device)) > 0
        proofs = []
        for at in np.flatnonzero(proven).tolist():
            rows = np.arange(*np.searchsorted(kept.accused, (device[at], device[at] + 1)))
            rows = rows[bears[rows]]
            span = int(device[at]), int(since[at]), int(until[at])
            weights = int(count.against[at] + echo[at]), int(echo[at])
            proofs.append(Proof(*span, *weights, kept.take(rows), worth[rows]))

        growing = (until >= time + 30) & (count.against > 0)
        self._suspects.open[device] = ((whole.against > 0) | growing) & (until > 0) & ~proven
        self._said = kept.take(self.is_open(kept.accused))
        return proofs

    def _suffices(
        self,
        device: Ints,
        count: vote.Tally,
        echo: Ints,
        since: Ints,
        until: Ints,
        candid: Flags,
        rules: VoteRules,
    ) -> Flags:
        """Slanderers can say what they like, but they cannot write their victim's own report."""
        suspects, fine, echoes = self._suspects, rules.fine_decibans * 10, echo > 0
        # Each of these also befalls an honest bus by chance, and more often in a crowd.
        at_claim = echo + count.silence + (count.named - count.near * ~echoes) // 4
        two_sided = (count.far >= ACCUSING) & (at_claim >= _SOME)
        enough = count.against + echo >= np.where(two_sided, fine, fine * 4 // 3)
        # Where those at the claimed place bear it out, it is only their word against others'.
        contested = ~echoes & (count.backing - count.silence - count.named >= ACCUSING)

        abrupt = suspects.abrupt_time[device] >= since - _NOTE_S
        # An echo changes nothing here: neighbours whose receivers or clocks err alike echo too.
        excused_s = (candid | abrupt) * rules.receiver_error_s
        needed_s = np.maximum(np.where(two_sided, _LIE_S, _ONE_SIDED_LIE_S), excused_s)
        return flags(enough & (until - since >= needed_s) & ~contested)

    def _merged(self, said: Weighed, time: int, registry: Registry) -> Weighed:
        old = self._said
        old = old.take((old.time > time - _MEMORY_S) & (registry.active[old.witness] > 0))
        every = said.join(old)
        # A witness's latest sighting stands, and anything less only where it has none.
        order = np.argsort(every.pair << 2 | np.maximum(FAR - every.kind, 0), kind="stable")
        first = first_of_each(every.pair[order])
        again = np.flatnonzero(~first[1:] & (every.kind[order[1:]] == every.kind[order[:-1]]))
        every.since[order[again]] = every.since[order[again + 1]]
        order = order[first]
        counts = np.bincount(np.cumsum(first_of_each(every.accused[order])) - 1)
        if counts.max(initial=0) > STATEMENTS_MAX:
            keys = -every.time[order], every.odds[order] < 0, every.accused[order]
            order = order[np.sort(np.lexsort(keys)[spread(counts)[1] < STATEMENTS_MAX])]
        return every.take(order)


def _named_among_accusers(said: Weighed, rules: PositionRules) -> Ints:
    """Marks the devices that a vehicle names at the very place where its accusers have it."""
    named, far = np.flatnonzero(said.kind == NAMED), np.flatnonzero(said.kind == FAR)
    one, other = matches(said.accused[far], said.accused[named])
    one, other = named[one], far[other]
    apart_s = np.abs(said.time[one] - said.time[other])
    apart_dm = geo.distance_dm(*(c[r] for r in (one, other) for c in (said.lat_e5, said.lon_e5)))
    marked = np.zeros(len(said), np.int64)
    marked[one[(apart_s <= _TOGETHER_S) & (apart_dm <= 2 * reach_dm(rules))]] = 1
    return marked


def _lie(said: Weighed, worth: Ints, starts: Ints, case: Ints) -> tuple[Ints, Ints, Flags]:
    """For each case, when the lie would have begun and ended; and which statements bear on it.

    Support from before or after does not, unless the vehicle had no time to get to its accusers.
    """
    against = (worth >= ACCUSING) & (said.kind != MISSED)
    start, end = np.where(against, said.since, _NEVER), said.last_time * against
    parting_s = said.distance_dm // _PARTING_DM_S * (said.kind == FAR)
    earliest = np.minimum.reduceat(start - parting_s, starts)[case]
    latest = np.maximum.reduceat(end + parting_s, starts)[case]
    bears = (said.last_time >= earliest) & (said.time <= latest)
    return np.minimum.reduceat(start, starts), np.maximum.reduceat(end, starts), bears
