"""The `field` rule set for one minute: gather the facts, apply both rules, and give verdicts."""

from collections.abc import Callable

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from busproof.arithmetic.columns import Ints, ints
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Epoch
from busproof.offences import false_position
from busproof.offences.false_position import Outcome
from busproof.offences.finding import Judgement, on_position
from busproof.offences.impossible_move import Suspicions
from busproof.trust import course, evidence, signals
from busproof.trust.credibility import Credibility
from busproof.trust.episodes import Episodes
from busproof.trust.motion import Motion
from busproof.trust.passengers import Word
from busproof.trust.standing import CONFIRMED, PLAUSIBLE, REJECTED, UNRATED
from busproof.trust.tracks import TAIL_FIXES, Tracks
from busproof.trust.voting import Poll, Voting
from busproof.wire.position_notices import ImpossibleMove

_CONFIRMING_CENTIBANS = 30  # Two to one in favour, in the minute's own votes.
_DOUBTING_CENTIBANS = 100  # Ten to one against.

# Whether the duty of the device with this number accounts for a move.
Explains = Callable[[int, ImpossibleMove], bool]


class FieldRules:
    def __init__(self, episodes: Episodes) -> None:
        self.credibility = Credibility()
        self.voting = Voting(self.credibility)
        self._episodes = episodes
        self._motion = Motion()
        self._suspicions = Suspicions()

    def grow(self, size: int) -> None:
        for part in (self.credibility, self.voting, self._motion):
            part.grow(size)

    def judge(
        self,
        epoch: Epoch,
        tracks: Tracks,
        row_of: Ints,
        words: list[Word],
        explains: Explains,
        out: Judgement,
    ) -> tuple[Ints, Ints, Ints]:
        """Each report's verdict, its signals, and the witness that alone bore it out, or 0."""
        rules, device = epoch.rules.positions, tracks.device
        vehicle = epoch.registry.kind[device] == VEHICLE
        lying = self._episodes.is_open(device, tracks.start)
        self.credibility.record_moves(tracks)
        scores = signals.of_tracks(tracks)
        if rules.gate.course:
            scores[signals.COURSE] = course.of_reports(epoch.reports, tracks)

        odd_minutes = self._motion.follow(tracks, self._suspicions.watched())
        moves = self._suspicions.judge(odd_minutes, rules.displacement)
        moves = {number: move for number, move in moves.items() if not explains(number, move)}
        doubtful = np.zeros(len(device), np.bool_)
        doubtful[[row_of[minute.device] for minute in odd_minutes if minute.is_doubtful]] = True
        measured = tracks.time[-1] > tracks.time[TAIL_FIXES - 1]
        verdict = np.where(measured & ~doubtful & ~lying, PLAUSIBLE, UNRATED)

        if poll := self.voting.hold(epoch, tracks, row_of, lying, words):
            voted = np.flatnonzero(poll.voted)
            scores[signals.WITNESSES, voted] = signals.of_witnesses(poll.against[voted])
            if rules.credibility.enabled:
                scores[signals.CREDIBILITY, voted] = poll.credibility[voted]
            proven = self._decide_cases(poll, epoch, tracks, row_of, out)
            suspected = self.voting.cases.is_open(device) & (poll.against > 0)
            verdict[(poll.against >= _DOUBTING_CENTIBANS) | suspected] = UNRATED
            verdict[(poll.against <= -_CONFIRMING_CENTIBANS) & ~doubtful] = CONFIRMED
            verdict[lying & (poll.heard_elsewhere >= _DOUBTING_CENTIBANS)] = REJECTED
            verdict[np.isin(device, proven)] = REJECTED

        for number, move in moves.items():
            row = row_of[number]
            if vehicle[row] and not lying[row] and verdict[row] != REJECTED:
                span = move.origin.time, move.target.time
                out.findings.append(on_position(number, *span, move, epoch.minute))
            verdict[row] = REJECTED
        verdict[~vehicle] = UNRATED
        self._episodes.record(device, verdict == REJECTED, verdict == CONFIRMED, tracks.start)
        return verdict, scores, poll.sole_supporter if poll else np.zeros_like(device)

    def _decide_cases(
        self, poll: Poll, epoch: Epoch, tracks: Tracks, row_of: Ints, out: Judgement
    ) -> list[int]:
        """Returns the devices whose lies are proven."""
        closed, proven = [], []
        for case in poll.cases:
            decision = false_position.decide(case, tracks.start, epoch.rules.positions.vote)
            if decision.outcome != Outcome.OPEN:
                closed.append(case.device)
            if lie := decision.lie:
                proven.append(case.device)
                track = [] if case.silent_since else tracks.points(row_of[case.device])
                shown = replace(
                    evidence.of_case(lie.votes, track, poll.reach_dm, epoch),
                    decibans=decision.centibans // 10,
                    echo_decibans=decision.echo_centibans // 10,
                    forgeries=evidence.of_forgeries(lie.forgeries, epoch) or UNSET,
                )
                span = lie.since, lie.until
                out.findings.append(on_position(case.device, *span, shown, epoch.minute))
        self.voting.cases.close(closed)
        self._episodes.open(ints(proven), tracks.start)
        return proven
