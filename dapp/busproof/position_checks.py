"""The position checks, as the state machine sees them."""

from collections.abc import Sequence

import numpy as np

from busproof.arithmetic.columns import Ints, grown, ints
from busproof.city.registry import VEHICLE, Registry
from busproof.epochs.epoch import Epoch
from busproof.field_rules import Explains, FieldRules
from busproof.offences.finding import Judgement, on_position
from busproof.trust import ahp, signals
from busproof.trust.challenges import Challenges
from busproof.trust.episodes import Episodes
from busproof.trust.gate import PROCEED, STEP_UP, Gates
from busproof.trust.paper import PaperRules
from busproof.trust.passengers import Word, words_in
from busproof.trust.shares import Shares
from busproof.trust.standing import CONFIRMED, REJECTED, UNRATED, Standing
from busproof.trust.tracks import Tails
from busproof.trust.verifier import (
    AttestationVerifier,
    Docket,
    PassengerVerifier,
    Proximity,
    Verifier,
)
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Input
from busproof.wire.notice_base import Notice
from busproof.wire.position_notices import (
    GATES,
    VERDICTS,
    Challenge,
    ChallengeNotice,
    Trust,
    TrustChange,
    TrustNotice,
)
from busproof.wire.position_rules import PositionRules
from busproof.wire.testimony import NO_NONCE, Testimony

_CHANGES_MAX = 32  # In one notice.


def check_position_rules(rules: PositionRules) -> None:
    """Raise Rejection for rules that their types allow but the checks cannot use."""
    if rules.gate.step_up_permille > rules.gate.proceed_permille:
        raise Rejection(Code.INVALID_RULES, "step_up_permille lies above proceed_permille")
    try:
        ahp.weights_of(rules.credibility)
    except ValueError as error:
        raise Rejection(Code.INVALID_RULES, str(error)) from error


class PositionChecks:
    def __init__(self, deployment: bytes, verifier: Verifier[Input] | None = None) -> None:
        self._verifier = verifier or AttestationVerifier(deployment)
        self._passenger_verifier: Verifier[list[Word]] = PassengerVerifier()
        self._episodes = Episodes()
        self._paper = PaperRules(self._episodes)
        self._field = FieldRules(self._episodes)
        self._tails = Tails()
        self._gates = Gates()
        self._challenges = Challenges(deployment)
        self._standing = Standing()
        self._shares = Shares()
        self._row_of = ints([])  # By device, its report in the epoch being judged, or -1.
        self._last: tuple[Registry, PositionRules, int] | None = None

    def judge(self, epoch: Epoch, fined: Ints, explains: Explains, judgement: Judgement) -> Ints:
        """Each report's verdict, as a position in VERDICTS.

        `fined` holds the devices that the timetable checks fined in this epoch.
        """
        registry, rules, every = epoch.registry, epoch.rules.positions, epoch.reports.device
        self._last = registry, rules, epoch.minute * 60
        judgement.notices += self._shares.close(epoch.minute * 60, registry)
        if len(self._row_of) < len(registry):
            self._row_of = grown(self._row_of, len(registry), -1)
            for part in (self._episodes, self._field, self._gates, self._standing):
                part.grow(len(registry))
        placed = np.zeros(len(every), np.bool_)
        placed[epoch.reports.fix_report] = True
        verdict = np.full(len(every), UNRATED)
        if placed.any():
            if not placed.all():
                epoch = epoch.with_fixes(placed)
            self._row_of[every[placed]] = np.arange(len(epoch.reports))
            if rules.rule_set == "paper":
                self._gates.state[every] = PROCEED
                verdict[placed], lies = self._paper.judge(epoch, self._row_of, fined)
                judgement.findings += [on_position(*lie, epoch.minute) for lie in lies]
            else:
                verdict[placed] = self._judge_field(epoch, explains, judgement)
            self._row_of[every] = -1
        self._publish(every, verdict, epoch, judgement)
        return verdict

    def _judge_field(self, epoch: Epoch, explains: Explains, judgement: Judgement) -> Ints:
        rules, gates, tracks = epoch.rules.positions.gate, self._gates, self._tails.extend(epoch)
        device = tracks.device
        if len(starting := gates.start_trips(epoch.reports, tracks.start)):
            self._field.credibility.start_trips(starting)
        reach_dm = self._field.voting.reach_dm(epoch.rules.positions)
        words = list(words_in(epoch, tracks, self._row_of, reach_dm))
        verdict, scores, sole = self._field.judge(
            epoch, tracks, self._row_of, words, explains, judgement
        )
        score = signals.score(scores, rules)
        self._standing.record_scores(device, score, scores)
        # In a garage, receivers wander and radios are off, and that holds up no trip.
        gated = (epoch.registry.kind[device] == VEHICLE) & ~tracks.sheltered
        gates.decide(device, np.where(gated, score, 1000), verdict == REJECTED, tracks.start, rules)
        gates.reopen(*self._challenges.broken_pledges(tracks, self._row_of, epoch))
        self._hear_passengers(words, epoch, judgement)
        gate = gates.state[device]
        if gate.any():
            unverified = (gate != PROCEED) & (verdict != REJECTED)
            verdict[unverified] = UNRATED
            judgement.not_assessed["position_unverified"] += int(unverified.sum())
            held = device[(gate == STEP_UP) & self._field.voting.is_equipped(device, tracks.start)]
            if rules.step_up and (issued := self._challenges.issue(held, epoch)):
                judgement.notices.append(ChallengeNotice(epoch.block_time, issued))
        if epoch.rules.positions.witness_shares:
            self._shares.record(sole * (verdict == CONFIRMED), tracks, epoch.registry)
        return verdict

    def _hear_passengers(self, words: list[Word], epoch: Epoch, judgement: Judgement) -> None:
        docket = self._docket(epoch.registry)
        for on_one_vehicle in self._challenges.add_words(words):
            try:
                answer = self._passenger_verifier.verify(on_one_vehicle, epoch.block_time, docket)
            except Rejection:
                continue  # More may yet come.
            judgement.notices += self.accept_answer(answer)

    def _publish(self, device: Ints, verdict: Ints, epoch: Epoch, judgement: Judgement) -> None:
        standing, registry, gate = self._standing, epoch.registry, self._gates.state[device]
        newly_rejected = (verdict == REJECTED) & (standing.verdict[device] != REJECTED)
        standing.record(device, verdict)
        # Without a radio, a gate that shuts is a glitch in the feed, and there are many of those.
        has_radio = self._field.voting.is_equipped(device, epoch.minute * 60)
        changed = (gate != standing.published_gate[device]) & (has_radio | (gate == PROCEED))
        rows = np.flatnonzero(newly_rejected | changed)
        in_full = epoch.rules.positions.publish_verdicts
        if not (len(rows) or in_full):
            return
        standing.published_gate[device[rows]] = gate[rows]
        shown = device[rows[np.lexsort((device[rows], ~newly_rejected[rows]))][:_CHANGES_MAX]]
        notice = TrustNotice(epoch.minute * 60, self._changes(shown), len(rows) - len(shown))
        if in_full:
            vehicle = registry.kind[device] == VEHICLE
            for at, verdict_name in enumerate(VERDICTS):
                notice.verdicts[verdict_name] = np.sort(device[vehicle & (verdict == at)]).tolist()
            for at, gate_name in enumerate(GATES):
                notice.gates[gate_name] = np.sort(device[vehicle & (gate == at)]).tolist()
        judgement.notices.append(notice)

    def _changes(self, devices: Ints) -> list[TrustChange]:
        if not (self._last and len(devices)):
            return []
        registry, rules, _ = self._last
        standing, changes = self._standing, []
        credibility = self._field.credibility.of_devices(devices, registry, rules).T.tolist()
        for number, (node, track, overall) in zip(devices.tolist(), credibility, strict=True):
            trust = Trust(
                VERDICTS[standing.verdict[number]],
                GATES[self._gates.state[number]],
                *standing.scores(number),
                node,
                track,
                overall,
                dict(zip(VERDICTS, standing.minutes(number), strict=True)),
            )
            entry = registry.devices[number]
            changes.append(TrustChange(entry.id, entry.operator, trust))
        return changes

    def expire(self, now: int, judgement: Judgement, answered: Sequence[str] = ()) -> None:
        """Close the challenges whose deadline block time has passed."""
        if unanswered := self._challenges.expire(now, answered):
            judgement.notices.append(ChallengeNotice(now, unanswered))

    def check_answer(self, item: Input, now: int, registry: Registry) -> Proximity:
        """Verify an answer to a challenge, and change nothing."""
        return self._verifier.verify(item, now, self._docket(registry))

    def check_testimony(self, said: Testimony, now: int) -> None:
        """Raise Rejection if it names a challenge that it cannot answer."""
        if said.nonce != NO_NONCE:
            self._challenges.check_testimony(said, now)

    def _docket(self, registry: Registry) -> Docket:
        return Docket(registry, self._challenges.require_open, self._tails.last, self._is_liar)

    def _is_liar(self, number: int) -> bool:
        if not (self._last and self._standing.is_known(number)):
            return False
        return bool(self._episodes.is_open(ints([number]), self._last[2])[0])

    def accept_answer(self, answer: Proximity) -> list[Notice]:
        """Epochs may have been judged since the check, and a gate that they shut stays shut."""
        if not (cleared := self._challenges.clear(answer)):
            return []
        self._gates.clear(cleared.device, answer.point.time)
        return [ChallengeNotice(answer.point.time, [cleared])]

    def trust_of(self, number: int) -> Trust | None:
        return self._changes(ints([number]))[0].trust if self._standing.is_known(number) else None

    def challenge_of(self, number: int) -> Challenge | None:
        """The device's open challenge, or else its last."""
        return self._challenges.latest(number)

    def open_challenges(self) -> list[Challenge]:
        return self._challenges.all_open()
