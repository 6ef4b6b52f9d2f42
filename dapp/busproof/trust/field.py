"""The `field` rule set: the displacement proof and the vote, joined into a verdict."""

import numpy as np

from busproof.arithmetic.columns import Ints
from busproof.city.registry import VEHICLE
from busproof.epochs.epoch import Epoch, Judgement
from busproof.trust import evidence, signals
from busproof.trust.ballot import Voting
from busproof.trust.credibility import Credibility
from busproof.trust.displacement import Displacement
from busproof.trust.episodes import Episodes, finding
from busproof.trust.standing import CONFIRMED, PLAUSIBLE, REJECTED, UNRATED
from busproof.trust.tracks import TAIL, Tracks

# A minute's evidence, in centibans.
_CONFIRMING = 30
_DOUBTING = 100


class FieldProofs:
    def __init__(self, episodes: Episodes) -> None:
        self.credibility = Credibility()
        self.voting = Voting(self.credibility)
        self._episodes = episodes
        self._displacement = Displacement()

    def grow(self, size: int) -> None:
        for part in (self.credibility, self.voting, self._displacement):
            part.grow(size)

    def judge(
        self, epoch: Epoch, tracks: Tracks, row_of: Ints, judgement: Judgement
    ) -> tuple[Ints, Ints]:
        """Each report's verdict and signals."""
        rules, registry, device = epoch.rules.positions, epoch.registry, tracks.device
        vehicle = registry.kind[device] == VEHICLE
        convicted = self._episodes.is_open(device, tracks.start)
        self.credibility.record_moves(tracks)
        scores = signals.of_tracks(tracks)
        doubtful, moves = self._displacement.judge(tracks, rules.displacement)
        measured = tracks.time[-1] > tracks.time[TAIL - 1]
        verdict = np.where(measured & ~doubtful & ~convicted, PLAUSIBLE, UNRATED)

        if ballot := self.voting.hold(epoch, tracks, row_of, convicted):
            voted = np.flatnonzero(ballot.voted)
            scores[signals.WITNESSES, voted] = signals.of_witnesses(ballot.against[voted])
            if rules.credibility.enabled:
                scores[signals.CREDIBILITY, voted] = ballot.credibility[voted]
            verdict[(ballot.against >= _DOUBTING) | ballot.suspected] = UNRATED
            verdict[(ballot.against <= -_CONFIRMING) & ~doubtful] = CONFIRMED
            verdict[convicted & (ballot.sighted >= _DOUBTING)] = REJECTED
            for proof in ballot.proofs:
                row = row_of[proof.device]
                shown = evidence.of_case(
                    proof, tracks.points(row), ballot.reach_dm, registry, rules
                )
                span = proof.since, proof.until
                judgement.findings.append(finding(proof.device, *span, shown, epoch))
                verdict[row] = REJECTED

        for row, move in moves.items():
            if vehicle[row] and not convicted[row] and verdict[row] != REJECTED:
                span = move.origin.time, move.target.time
                judgement.findings.append(finding(int(device[row]), *span, move, epoch))
            verdict[row] = REJECTED
        verdict *= vehicle
        self._episodes.record(device, verdict == REJECTED, verdict == CONFIRMED, tracks.start)
        return verdict, scores
