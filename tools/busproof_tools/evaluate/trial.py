"""Play a scene to the real back-end, answer its challenges, and count what it decides."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from functools import cache

import msgspec
import numpy as np
from nacl.signing import SigningKey

from busproof.app import App
from busproof.arithmetic.columns import ints
from busproof.wire import admin, attestations, notices, reports
from busproof.wire.envelope import Genesis, Outcome
from busproof.wire.position_notices import Challenge, ChallengeNotice, TrustNotice
from busproof.wire.position_rules import PositionRules
from busproof.wire.replies import Result
from busproof.wire.rules import Rules
from busproof.wire.seals import DISCLOSURE_MINUTES
from busproof_tools.evaluate.radio import START, Minute, degrees_e5
from busproof_tools.evaluate.scene import OPERATORS, Scene
from busproof_tools.inputs import Sequencer, enrolment_payloads
from busproof_tools.sim.scenario import CITY, GATEWAY
from busproof_tools.sim.sealing import Sealing

_GENESIS = Genesis(CITY, "evaluation")
# The shortest allowed: these trips last minutes, and would be over before a later challenge came.
_GRACE_S = 30
_SUSTAINED_MINUTES = 2


def play(scene: Scene, variants: Sequence[PositionRules]) -> list[Counter[str]]:
    """Each variant of the rules judges the same reports, in a deployment of its own."""
    trials = [_Trial(scene, positions) for positions in variants]
    forms = {trial.signed for trial in trials}
    minutes, sealing = range(START // 60, (START + scene.duration_s) // 60), None
    if scene.setting.attack.format == 2:
        keys = [_key(number + 1) for number in range(int(scene.number.max()))]
        sealing = Sealing(_GENESIS.deployment, keys, minutes)
    for number in range(len(minutes)):
        minute = Minute(scene, number)
        made = list(minute.reports())
        if sealing:
            sealed = sealing.seal(made, minute.falsely_tagged())
            by_device = {r.device: record for r, record in zip(made, sealed, strict=True)}
            batches = {True: sealing.inputs(minutes[number], by_device)}
        else:
            records = {report.device: reports.encode_report(report) for report in made}
            batches = {signed: _batches(minute, records, signed) for signed in forms}
        for trial in trials:
            trial.answer_challenges(minute)
            trial.expect(minute, has_reports=bool(made))
            trial.deliver(minute.start_s, batches[trial.signed])
    for number in range(len(minutes), len(minutes) + DISCLOSURE_MINUTES):
        if sealing:
            last_keys = sealing.inputs(minutes.start + number, {})
            for trial in trials:
                trial.deliver(number * 60, last_keys)
    return [trial.finish() for trial in trials]


@cache
def _key(number: int) -> SigningKey:
    return SigningKey(hashlib.sha256(b"evaluation %d" % number).digest())


def _batches(minute: Minute, records: dict[int, bytes], signed: bool) -> list[bytes]:
    epoch = (START + minute.start_s) // 60
    context = reports.signing_context(_GENESIS.deployment, epoch)
    written = (
        body + _key(device).sign(context + body).signature if signed else body
        for device, body in records.items()
    )
    return list(reports.encode_batches(epoch, written, signed=signed))


def _enrolment(scene: Scene, signed: bool) -> admin.Enrol:
    first_fix = scene.truth.rows(np.arange(len(scene.operator)), ints([0]))[:, 0]
    lat_e5, lon_e5 = degrees_e5(scene.truth.place[first_fix])
    devices = []
    for index in np.unique(scene.number, return_index=True)[1].tolist():
        number, operator = int(scene.number[index]), int(scene.operator[index])
        key = bytes(_key(number).verify_key).hex() if signed else None
        if scene.is_vehicle[index]:
            devices.append(admin.Device(str(number), "vehicle", OPERATORS[operator], key))
        else:
            place = int(lat_e5[index]), int(lon_e5[index])
            devices.append(admin.Device(str(number), "fixed", None, key, *place))
    gateway = admin.Gateway(GATEWAY, tuple(OPERATORS))
    return admin.Enrol(tuple(map(admin.Operator, OPERATORS)), tuple(devices), (gateway,))


class _Trial:
    def __init__(self, scene: Scene, positions: PositionRules) -> None:
        self._scene, self._positions = scene, positions
        # Signatures change no verdict, and only attestations and the city's witnesses need keys.
        self.signed = positions.rule_set == "field" or not scene.is_vehicle.all()
        self.signed |= scene.setting.attack.format == 2
        self._app, self._sequencer = App(_GENESIS), Sequencer(_GENESIS)
        self._counts: Counter[str] = Counter()
        self._open: dict[int, Challenge] = {}
        self._waiting: dict[int, Minute] = {}  # To be judged, by their start.
        self._far_minutes = np.zeros(len(scene.liar), np.int64)
        self._rejected = np.zeros(len(scene.liar), np.bool_)
        self._fined: set[int] = set()
        self._liars = set(scene.number[scene.liar].tolist())
        positions = msgspec.structs.replace(
            positions, radio_range_m=scene.setting.range_m, publish_verdicts=True
        )
        rules = admin.SetRules(Rules(grace_s=_GRACE_S, positions=positions))
        for payload in (admin.encode(rules), *enrolment_payloads(_enrolment(scene, self.signed))):
            self._require(self._send(CITY, -60, payload))

    def expect(self, minute: Minute, *, has_reports: bool) -> None:
        if has_reports:
            self._waiting[START + minute.start_s] = minute
        self._far_minutes[minute.devices] += minute.far

    def deliver(self, start_s: int, batches: list[bytes]) -> None:
        for payload in batches:
            self._require(self._send(GATEWAY, start_s + 61, payload))
        self._require(self._send(CITY, start_s + 60 + _GRACE_S, admin.encode(admin.Tick())))

    def answer_challenges(self, minute: Minute) -> None:
        """Honest or not, a challenged vehicle tries once a minute with the best that it can get."""
        rows = np.flatnonzero(np.isin(minute.numbers, list(self._open)))
        answers = [self._answer(minute, row) for row in rows.tolist()]
        for answer in sorted(filter(None, answers), key=lambda answer: answer.time):
            payload = attestations.sign_answer(answer, _GENESIS.deployment, _key(answer.device))
            outcome = self._send(GATEWAY, answer.time + 1 - START, payload)
            self._counts[f"{self._side(answer.device)}_answers"] += 1
            if outcome.accepted:
                row = np.argmax(minute.numbers == answer.device)
                self._counts["far_cleared"] += int(minute.false[row, answer.time % 60])

    def _answer(self, minute: Minute, row: int) -> attestations.Answer | None:
        """From the devices of other operators that its beacon truly reaches, the nearest."""
        device = int(minute.numbers[row])
        needed, operator = self._positions.gate.attestations_min, self._scene.operator
        independent = operator[minute.devices] != operator[minute.devices[row]]
        options = []
        for fix in np.flatnonzero(minute.has_fix[row]).tolist():
            second = int(minute.seconds[row, fix])
            apart_m = np.abs(minute.stated[:, second] - minute.stated[row, second])
            near = np.flatnonzero(minute.reached[row, fix] & independent & ~np.isnan(apart_m))
            near = near[np.argsort(apart_m[near], kind="stable")[:needed]]
            if len(near) == needed and START + minute.start_s + second >= self._sequencer.time:
                options.append((apart_m[near[-1]], second, near.tolist()))
        if not options:
            return None
        _, second, witnesses = min(options)
        time, nonce = START + minute.start_s + second, bytes.fromhex(self._open[device].nonce)
        lat_e5, lon_e5 = degrees_e5(minute.stated[[row, *witnesses], second])
        signed = [
            attestations.attest(
                _GENESIS.deployment,
                _key(witness),
                witness=witness,
                device=device,
                nonce=nonce,
                time=time,
                lat_e5=int(lat_e5[place]),
                lon_e5=int(lon_e5[place]),
            )
            for place, witness in enumerate(minute.numbers[witnesses].tolist(), 1)
        ]
        return attestations.Answer(device, nonce, time, int(lat_e5[0]), int(lon_e5[0]), signed)

    def finish(self) -> Counter[str]:
        if self._waiting:
            raise RuntimeError("the back-end left a minute without verdicts")
        scene, fined = self._scene, np.isin(self._scene.number, list(self._fined))
        honest = scene.is_vehicle & scene.reports & ~scene.attacker
        liars = scene.liar & scene.scored
        sustained = liars & (self._far_minutes >= _SUSTAINED_MINUTES)
        groups = {"honest": honest, "liars": liars, "sustained": sustained, "victims": scene.victim}
        for name, members in groups.items():
            self._counts[name] = int(members.sum())
            self._counts[f"{name}_fined"] = int((members & fined).sum())
        self._counts["sustained_rejected"] = int((sustained & self._rejected).sum())
        self._counts.update(km_permille=1000, covered_permille=round(scene.covered_percent * 10))
        return self._counts

    def _send(self, sender: str, time_s: int, payload: bytes) -> Outcome:
        outcome = self._app.advance(self._sequencer.add(sender, START + time_s, payload))
        for notice in map(notices.decode, outcome.notices):
            if isinstance(notice, notices.Fine) and notice.vehicle:
                self._fined.add(int(notice.vehicle))
            elif isinstance(notice, TrustNotice) and notice.verdicts:
                self._count_minute(notice)
            elif isinstance(notice, ChallengeNotice):
                for challenge in notice.challenges:
                    self._count_challenge(challenge)
        return outcome

    def _require(self, outcome: Outcome) -> None:
        """A refused report or a fault would bend every score."""
        for result in (msgspec.json.decode(report, type=Result) for report in outcome.reports):
            if result.code or result.dropped:
                raise RuntimeError(f"the back-end did not take an input whole: {result}")

    def _side(self, number: int) -> str:
        return "liar" if number in self._liars else "honest"

    def _count_challenge(self, challenge: Challenge) -> None:
        self._counts[f"{self._side(challenge.device)}_challenges_{challenge.status}"] += 1
        if challenge.status == "open":
            self._open[challenge.device] = challenge
        elif self._open.get(challenge.device, challenge).nonce == challenge.nonce:
            self._open.pop(challenge.device, None)

    def _count_minute(self, notice: TrustNotice) -> None:
        minute = self._waiting.pop(notice.time)
        liar, scored = self._scene.liar[minute.devices], self._scene.scored[minute.devices]
        groups = {"honest": ~liar, "liar": liar, "far": minute.far}
        gates = notice.gates if self._positions.rule_set == "field" else {}
        for outcome, numbers in (*notice.verdicts.items(), *gates.items()):
            listed = np.isin(minute.numbers, numbers) & scored
            self._rejected[minute.devices] |= listed & (outcome == "rejected")
            for group, members in groups.items():
                self._counts[f"{group}_{outcome}"] += int((members & listed).sum())
