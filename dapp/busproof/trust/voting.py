"""One minute of the whole fleet's votes, from the sightings to the cases on the suspects."""

from dataclasses import dataclass, replace

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, grown, ints, order_of, paired, totals
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.trust import casting, shares, silences, weights
from busproof.trust.beliefs import Beliefs
from busproof.trust.cases import Case, Cases, KeptVotes
from busproof.trust.credibility import Credibility
from busproof.trust.passengers import PassengerVotes, Word
from busproof.trust.sightings import Hearing
from busproof.trust.signals import ABSENT
from busproof.trust.slander import Slanderers, Victims, slanderous
from busproof.trust.tracks import Tracks
from busproof.trust.votes import BOTH_UNHEARD, HEARD_FAR, HEARD_NEAR, Ballots, Votes
from busproof.wire.batch import Reports
from busproof.wire.position_rules import PositionRules

_LIAR_ODDS_CENTIBANS = -100  # While its lie lasts, a device is truthful one time in ten at best.
_REFUTED_CENTIBANS = 200  # A full voice more has heard it elsewhere than supports it.
_EQUIPPED_S = 86_400  # A device that says "no radio" is expected to have the one that it had today.


@dataclass(frozen=True)
class Poll:
    """By report, the minute's own evidence in centibans."""

    voted: Flags
    against: Ints
    heard_elsewhere: Ints  # HEARD_FAR votes alone, less the support.
    credibility: Ints
    sole_supporter: Ints  # A device's number, or 0.
    cases: list[Case]
    reach_dm: int


class Voting:
    def __init__(self, credibility: Credibility) -> None:
        self.cases = Cases()
        self._credibility = credibility
        self._hearing = Hearing()
        self._beliefs = Beliefs()
        self._victims = Victims()
        self._slanderers = Slanderers()
        self._passengers = PassengerVotes()
        self._last_listened = ints([])

    def grow(self, size: int) -> None:
        self._last_listened = grown(self._last_listened, size)
        for part in (self._beliefs, self.cases, self._victims, self._slanderers):
            part.grow(size)

    def is_equipped(self, devices: Ints, time: int) -> Flags:
        return self._last_listened[devices] > time - _EQUIPPED_S

    def reach_dm(self, rules: PositionRules) -> int:
        return self._hearing.reach.dm(rules)

    def hold(
        self, epoch: Epoch, tracks: Tracks, row_of: Ints, lying: Flags, words: list[Word]
    ) -> Poll | None:
        """None where no witness has anything to say. `lying` marks those in an episode."""
        rules = epoch.rules.positions
        poll = self._of_devices(epoch, tracks, row_of, lying)
        is_waiting = self.cases.are_waiting() and (rules.vote.edition == 2 or rules.passengers)
        if not (poll or words or is_waiting):
            return None
        if not poll:
            nothing, absent = np.zeros(len(tracks), np.int64), np.full(len(tracks), ABSENT)
            poll = Poll(
                nothing > 0, nothing.copy(), nothing, absent, nothing, [], self.reach_dm(rules)
            )
        if is_waiting and not poll.cases:
            poll.cases.extend(self.cases.gather(KeptVotes.none(), epoch, self._beliefs.odds))
        if rules.passengers:
            self._add_passengers(poll, words, epoch, row_of)
        return poll

    def _add_passengers(self, poll: Poll, words: list[Word], epoch: Epoch, row_of: Ints) -> None:
        """They open no case, as alone they could never close it with a fine."""
        rules, time = epoch.rules.positions.vote, epoch.minute * 60
        self._passengers.forget(epoch.reports.device[poll.against <= -weights.ACCUSING_CENTIBANS])
        protected = self._victims.are_protected(ints([word.device for word in words]), time)
        heeded = [
            w
            for w, is_safe in zip(words, protected, strict=True)
            if w.vote.centibans < 0 or not is_safe
        ]
        for device, centibans in self._passengers.record(heeded, time, rules).items():
            poll.voted[row_of[device]] = True
            poll.against[row_of[device]] += centibans
        poll.cases[:] = (
            self._passengers.joined(c, time, epoch.registry, rules) for c in poll.cases
        )

    def _of_devices(self, epoch: Epoch, tracks: Tracks, row_of: Ints, lying: Flags) -> Poll | None:
        rules, registry, device = epoch.rules.positions, epoch.registry, tracks.device
        is_second_edition, forgeries = rules.vote.edition == 2, self.cases.forgeries
        if is_second_edition:
            self.cases.follow(tracks)
        else:
            self.cases.forget_conduct()
        if (listed := epoch.reports.heard_count).max() < 0:
            return None
        self._last_listened[device[listed >= 0]] = tracks.start
        stepping_aside = device[tracks.step_aside()]
        if not (cast := self._cast(epoch, tracks, row_of)):
            return None
        ballots, contested, votes = cast

        # How far each witness is believed.
        odds = self._beliefs.update(ballots, device, registry, rules.vote)
        np.minimum(odds, _LIAR_ODDS_CENTIBANS, out=odds, where=lying.take(ballots.by))
        truthful = (self._beliefs.odds[device] > 0) & ~lying
        self._credibility.record_witnessing(device, (listed >= 0) & truthful, ballots, truthful)
        node, _, credibility = self._credibility.of_devices(device, registry, rules)

        # What each vote weighs.
        force = ballots.force_permille * credibility.take(ballots.by) // 1000
        ballots = replace(ballots, force_permille=force)
        votes = replace(votes, force_permille=force[contested])
        weight = weights.weigh(ballots, odds, registry, rules.vote)

        # Which of them are slander. From here on, `of` and `centibans` go by `votes`.
        of, centibans, reach_dm = ballots.of[contested], weight[contested], self.reach_dm(rules)
        slander = slanderous(votes, centibans, reach_dm)
        named_back, void = _named_back(ballots, contested, epoch.reports), slander
        if is_second_edition:
            slander |= self._slanderers.unmask(votes, centibans, of, named_back, epoch, reach_dm)
            discredited = self._slanderers.accusations(ballots, tracks.start)
            weight[discredited], void = 0, slander | discredited[contested]
        admissible = self._victims.admissible(votes, centibans, of, slander, epoch) & ~void
        centibans[void] = weight[contested[void]] = 0

        # What they come to.
        tally = weights.tally_fleet(ballots, weight, len(device), rules.vote)
        elsewhere = tally.heard_far - tally.support
        self._credibility.record_support(ballots, weight, node, odds)
        echoes = votes.take((votes.kind == HEARD_NEAR) & (elsewhere >= _REFUTED_CENTIBANS)[of])
        if is_second_edition:
            accusing, by = centibans * (admissible & (named_back == 0)), ballots.by[contested]
            forgeries.record(votes, accusing, tally, of, by, tracks.start, reach_dm)
            admissible &= ~forgeries.tainted(votes)
        self.cases.note(tracks.start, device[listed > 0], stepping_aside, echoes)

        # Who is a suspect. Being unheard, by itself, opens no case.
        accusing = (votes.kind >= BOTH_UNHEARD) & (centibans > 0)
        accused = totals(of[accusing], centibans[accusing], len(device))
        suspect = (accused >= weights.ACCUSING_CENTIBANS) | self.cases.is_open(device)
        suspect &= ~lying & (registry.kind[device] == VEHICLE)
        cases = []
        if len(rows := np.flatnonzero(suspect[of] & admissible)):
            kept = KeptVotes(
                **vars(votes), odds=odds[contested], since=votes.time, named_back=named_back
            )
            cases = self.cases.gather(kept.take(rows), epoch, self._beliefs.odds)
        voted = np.bincount(ballots.of, minlength=len(device)) > 0
        sole = shares.sole_supporters(ballots, weight, len(device))
        return Poll(voted, tally.against, elsewhere, credibility, sole, cases, reach_dm)

    def _cast(
        self, epoch: Epoch, tracks: Tracks, row_of: Ints
    ) -> tuple[Ballots, Ints, Votes] | None:
        """All ballots; and the rows of those on contested claims, and these as votes in full.

        A claim is contested if it has a case, or a vote that could open one. No other vote can be
        slander, an alibi, an echo or a forgery, and they are nearly all.
        """
        parts = silences.unheard(epoch, tracks, self.is_equipped(tracks.device, tracks.start))
        heard, fixes = self._hearing.cast(epoch, tracks, row_of)
        if not sum(map(len, parts := [*heard, *parts])):
            return None
        every = parts[0].join(*parts[1:])
        del heard, parts
        ballots, source = casting.ballots_of(every, tracks.device, epoch.registry)
        is_contested = self.cases.is_open(tracks.device)
        accusing = (ballots.kind >= BOTH_UNHEARD) & (ballots.kind != HEARD_NEAR)
        is_contested[ballots.of[accusing]] = True
        rows = np.flatnonzero(is_contested.take(ballots.of))
        rows = rows[order_of(paired(ballots.accused[rows], ballots.witness[rows]))]
        return ballots, rows, casting.in_full(every.take(source[rows]), fixes, tracks)


def _named_back(ballots: Ballots, rows: Ints, reports: Reports) -> Ints:
    """Marks the accusers in these rows that the vehicle names, other than as part of its story."""
    is_far = ballots.kind[rows] == HEARD_FAR
    far = ballots.take(rows[is_far])
    in_its_story = (far.mirror >= 0) & (ballots.kind[far.mirror] == HEARD_NEAR)
    named = np.zeros(len(rows), np.int64)
    named[is_far] = ~silences.omits(reports, far.of, far.witness) & ~in_its_story
    return named
