"""The `field` rule set: the displacement proof and the vote, joined into a verdict."""

from dataclasses import dataclass, replace

import numpy as np

from busproof.checks.model import Epoch, Judgement
from busproof.columns import Flags, Ints
from busproof.registry import VEHICLE
from busproof.trust import credibility, evidence, signals, vote
from busproof.trust.cases import ACCUSING, Cases, Weighed, contradicted
from busproof.trust.displacement import Displacement
from busproof.trust.episodes import Episodes, finding
from busproof.trust.memory import totals
from busproof.trust.standing import CONFIRMED, PLAUSIBLE, REJECTED, UNRATED
from busproof.trust.testimony import FAR, Hearing
from busproof.trust.tracks import TAIL, Tracks

_CONFIRMING = 50  # Centibans.
_REJECTING = 100  # Of a vehicle whose lie is proven already.


@dataclass(frozen=True)
class _Ballot:
    """By report, the minute's evidence against the claim, and whether anyone had a say."""

    sighted: Ints
    missed: Ints
    voted: Flags


class FieldProofs:
    def __init__(self, episodes: Episodes) -> None:
        self.credibility = credibility.Credibility()
        self._episodes = episodes
        self._displacement = Displacement()
        self._hearing = Hearing()
        self._beliefs = vote.Beliefs()
        self._cases = Cases()

    def grow(self, size: int) -> None:
        for part in (self.credibility, self._beliefs, self._cases):
            part.grow(size)

    def judge(
        self, epoch: Epoch, tracks: Tracks, row_of: Ints, judgement: Judgement
    ) -> tuple[Ints, Ints]:
        """Each report's verdict and signals."""
        rules, registry, device = epoch.rules.positions, epoch.registry, tracks.device
        vehicle = registry.kind[device] == VEHICLE
        fined_before = self._episodes.is_open(device, tracks.start)
        self.credibility.record_moves(tracks)
        scores = signals.of_tracks(tracks)
        doubtful, moves = self._displacement.judge(tracks, len(registry), rules.displacement)
        measured = tracks.time[-1] > tracks.time[TAIL - 1]
        verdict = np.where(measured & ~doubtful & ~fined_before, PLAUSIBLE, UNRATED)

        if epoch.reports.heard_count.max() >= 0:
            ballot = self._vote(epoch, tracks, row_of, fined_before, judgement)
            against = ballot.sighted + ballot.missed
            witnesses = signals.of_witnesses(against)
            scores[signals.WITNESSES] = np.where(ballot.voted, witnesses, signals.ABSENT)
            if rules.credibility.enabled:
                credible = self.credibility.of_devices(device, registry, rules)[-1]
                scores[signals.CREDIBILITY] = np.where(ballot.voted, credible, signals.ABSENT)
            verdict[(against >= _REJECTING) | self._cases.is_open(device)] = UNRATED
            verdict[(against <= -_CONFIRMING) & ~doubtful] = CONFIRMED
            verdict[fined_before & (ballot.sighted >= _REJECTING)] = REJECTED
            verdict[row_of[self._proven]] = REJECTED

        for row, move in moves.items():
            if vehicle[row]:
                if not fined_before[row] and verdict[row] != REJECTED:
                    span = move.origin.time, move.target.time
                    judgement.findings.append(finding(int(device[row]), *span, move, epoch))
                verdict[row] = REJECTED
        verdict *= vehicle
        self._episodes.record(device, verdict == REJECTED, verdict == CONFIRMED, tracks.start)
        return verdict, scores

    def _vote(
        self, epoch: Epoch, tracks: Tracks, row_of: Ints, fined: Flags, judgement: Judgement
    ) -> _Ballot:
        rules, registry, device = epoch.rules.positions, epoch.registry, tracks.device
        self._proven = []
        said = self._hearing.statements(epoch, tracks, row_of)
        self._cases.note_abrupt(device[tracks.abrupt()], tracks.start)
        of, by = row_of[said.accused], row_of[said.witness]
        odds = self._beliefs.weigh(said, device, row_of, registry, rules.vote)
        odds = np.where(fined[by], np.minimum(odds, -100), odds)
        truthful = (self._beliefs.odds[device] > 0) & ~fined
        working = (epoch.reports.heard_count >= 0) & truthful
        self.credibility.record_witnessing(device, working, said, by, truthful[of])
        node, _, credible = self.credibility.of_devices(device, registry, rules)

        force_permille = said.force_permille * credible[by] // 1000
        worth = vote.worth_of(said.kind, force_permille, odds, rules.vote)
        weighed = replace(Weighed(**vars(said), odds=odds), force_permille=force_permille)
        slander = contradicted(weighed, worth, rules)
        accused, sighted, missed = vote.tally(said, worth - slander, registry, rules.vote)
        rows = row_of[accused]
        ballot = _Ballot(*np.zeros((2, len(device)), np.int64), np.zeros(len(device), np.bool_))
        ballot.sighted[rows], ballot.missed[rows], ballot.voted[rows] = sighted, missed, True
        slandered = totals(of, slander, len(device))
        smeared = (slandered > 0) & (2 * slandered >= ballot.sighted)
        ballot.sighted[smeared] = np.minimum(ballot.sighted[smeared], 0)
        self.credibility.record_support(device, said, of, worth, node[by], registry, odds)

        weighed = weighed.take((slander == 0) & ~(smeared[of] & (said.kind == FAR)) & ~fined[of])
        accused = accused[(ballot.sighted[rows] >= ACCUSING) & ~fined[rows]]
        for proof in self._cases.gather(
            weighed, accused, tracks.start, self._beliefs.odds, registry, rules
        ):
            shown = evidence.of_case(proof, tracks.points(row_of[proof.device]), registry, rules)
            judgement.findings.append(finding(proof.device, proof.since, proof.until, shown, epoch))
            self._proven.append(proof.device)
        return ballot
