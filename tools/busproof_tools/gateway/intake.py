"""Check what is posted, and store it before saying yes."""

import threading
import time
from collections import Counter
from collections.abc import Set
from functools import cache

import msgspec

from busproof.epochs.admission import is_signed
from busproof.wire import batch
from busproof.wire.attestations import decode_answer
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Input, Kind, kind_of
from busproof.wire.reports import REPORT_HEADER
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway import api, fixes
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Copy, Directory
from busproof_tools.gateway.store import Store

# The gateway pays for each answer, and cannot tell whether the back-end will believe it.
_ANSWERS_PER_CHALLENGE_MAX = 3
_TIME_IN_DOUBT = "it seems early, but the chain's time is not known just now"

_Causes = dict[int, tuple[str, str]]  # By row: the code and the detail of its refusal.


class Intake:
    """Safe to share between threads. It is the `Uplink` of a device that has no other gateway."""

    def __init__(self, store: Store, directory: Directory, clock: ChainClock) -> None:
        self._store, self._directory, self._clock = store, directory, clock
        self._refused: Counter[tuple[str, str]] = Counter()
        self._lock = threading.Lock()

    def refusals(self) -> dict[tuple[str, str], int]:
        """Since the start. They stay off the disk, so that a stranger cannot make it write."""
        with self._lock:
            return dict(self._refused)

    def count_refusal(self, what: str, code: str) -> None:
        with self._lock:
            self._refused[f"{what}_refused", str(code)] += 1

    def device(self, number_or_key: str) -> api.DeviceReply:
        copy = self._directory.copy
        number = copy.numbers_by_key.get(number_or_key.lower(), 0)
        if number_or_key.isdecimal() and len(number_or_key) < 10:
            number = int(number_or_key)
        if not 0 < number < len(copy.registry):
            raise Rejection(Code.UNKNOWN_DEVICE, "no device is enrolled with this number or key")
        return api.DeviceReply(copy.deployment.hex(), copy.registry.enrolled(number))

    def challenges(self, device: int) -> api.ChallengesReply:
        now = self._clock.now()
        gate = self._directory.copy.rulebook.at(now).rules.positions.gate
        listed = self._directory.challenges
        still_open = [item for item in listed if item.device == device and item.deadline >= now]
        return api.ChallengesReply(gate.attestations_min, still_open)

    def submit_reports(self, payload: bytes) -> api.Receipt:
        if kind_of(payload) != Kind.SIGNED_BATCH:
            raise Rejection(Code.MALFORMED, "the body is not a batch of signed reports")
        frames, copy = batch.split(payload), self._directory.copy
        causes = self._check_batch(copy, frames)
        if any(code == Code.FUTURE for code, _ in causes.values()):
            is_sure = self._clock.make_sure()
            causes = _unless_in_doubt(self._check_batch(copy, frames), is_sure)
        stored = repeated = 0
        with self._store.transaction():
            for row in range(len(frames)):
                record = frames.record(row)
                device = REPORT_HEADER.unpack_from(record)[2]
                held = self._store.report(frames.minute, device)
                if held == record:  # Its sender missed the receipt, and must not hear "late" now.
                    causes.pop(row, None)
                    repeated += 1
                elif row not in causes and held:
                    causes[row] = Code.DUPLICATE, "this device has another report for this minute"
                elif row not in causes:
                    self._store.add_report(frames.minute, device, True, record, time.time())
                    stored += 1
        return self._receipt("reports", stored, repeated, causes)

    def _check_batch(self, copy: Copy, frames: batch.Frames) -> _Causes:
        now = self._clock.now()
        item = Input(0, copy.address, 0, now, frames.payload)
        try:
            dropped = copy.epochs.check(item, Kind.SIGNED_BATCH, now).dropped
        except Rejection as rejection:
            rows = range(len(frames) + frames.truncated)
            return dict.fromkeys(rows, (rejection.code, rejection.detail))
        return {entry.row: (entry.code, "") for entry in dropped}

    def submit_fixes(self, body: bytes, operators: Set[str]) -> api.Receipt:
        """`operators` are those whom the sender's token stands for."""
        copy = self._directory.copy
        make_sure = cache(self._clock.make_sure)
        causes: _Causes = {}
        usable: list[tuple[int, int, Position]] = []
        for row, value in enumerate(fixes.rows_of(body)):
            try:
                position = fixes.position_of(value)
                number = _vouchable(copy, position.vehicle_id, operators)
            except Rejection as rejection:
                causes[row] = rejection.code, rejection.detail
                continue
            if self._ahead_s(copy, position):
                is_sure = make_sure()
                if ahead_s := self._ahead_s(copy, position):
                    cause: _Causes = {row: (Code.FUTURE, f"{ahead_s} s ahead of the chain")}
                    causes |= _unless_in_doubt(cause, is_sure)
                    continue
            usable.append((row, number, position))
        stored, repeated = self._store_fixes(copy, usable, causes)
        return self._receipt("fixes", stored, repeated, causes)

    def _ahead_s(self, copy: Copy, position: Position) -> int:
        """0 if the rules allow it."""
        now = self._clock.now()
        ahead_s = position.time - now
        return ahead_s if ahead_s > copy.rulebook.at(now).rules.clock_ahead_s else 0

    def _store_fixes(
        self, copy: Copy, usable: list[tuple[int, int, Position]], causes: _Causes
    ) -> tuple[int, int]:
        stored = repeated = 0
        now = self._clock.now()
        with self._store.transaction():
            for row, number, position in usable:
                minute, body = position.time // 60, msgspec.json.encode(position)
                held = self._store.fix(position.time, number)
                if held == body:
                    repeated += 1
                elif held:
                    causes[row] = Code.DUPLICATE, "this vehicle has another fix at this second"
                elif copy.closes_at(minute) <= now:
                    causes[row] = Code.LATE, f"{now - position.time} s behind the chain"
                elif self._store.report(minute, number):
                    causes[row] = api.MINUTE_SENT, "this vehicle's minute has been sent"
                else:
                    self._store.add_fix(position.time, number, body, time.time())
                    stored += 1
            self._store.count("fixes_stored", stored)
        return stored, repeated

    def submit_answer(self, payload: bytes, operators: Set[str] = frozenset()) -> api.Receipt:
        """A vehicle with no key needs its operator's token."""
        if kind_of(payload) != Kind.CHALLENGE_ANSWER:
            raise Rejection(Code.MALFORMED, "the body is not the answer to a challenge")
        answer, has_signature = decode_answer(payload)
        subject = f"challenge {answer.nonce.hex()}"
        try:
            with self._store.transaction():
                earlier = self._store.payloads_about(subject)
                if payload in earlier:
                    return api.Receipt(repeated=1)
                listed = self.challenges(answer.device).challenges
                challenge = next((c for c in listed if c.nonce == answer.nonce.hex()), None)
                if challenge is None:
                    raise Rejection(Code.NOT_FOUND, "this device has no such open challenge")
                copy = self._directory.copy
                key = copy.registry.keys[answer.device]
                if not has_signature:
                    _vouchable(copy, challenge.vehicle, operators)
                elif not (key and is_signed(payload, copy.deployment, key)):
                    raise Rejection(Code.BAD_SIGNATURE, "the vehicle did not sign this answer")
                if len(earlier) >= _ANSWERS_PER_CHALLENGE_MAX:
                    raise Rejection(Code.LIMIT_REACHED, f"{len(earlier)} answers were relayed")
                self._store.add_parcel("answers", subject, 1, challenge.deadline + 1, payload)
                self._store.count("answers_stored", 1)
        except Rejection as rejection:
            return self._receipt("answers", 0, 0, {0: (rejection.code, rejection.detail)})
        return api.Receipt(stored=1)

    def _receipt(self, what: str, stored: int, repeated: int, causes: _Causes) -> api.Receipt:
        refused = [api.Refused(row, *causes[row]) for row in sorted(causes)]
        for entry in refused:
            self.count_refusal(what, entry.code)
        return api.Receipt(stored, repeated, refused)


def _vouchable(copy: Copy, vehicle_id: str, operators: Set[str]) -> int:
    """The vehicle's number, if both the sender and this gateway may speak for it."""
    number = copy.registry.numbers.get(vehicle_id)
    if number is None:
        raise Rejection(Code.UNKNOWN_DEVICE, "this vehicle is not enrolled")
    enrolled = copy.registry.enrolled(number)
    if enrolled.device.operator not in operators:
        raise Rejection(Code.UNAUTHORISED, "the token is not that of this vehicle's operator")
    if enrolled.device.operator not in copy.vouches_for:
        raise Rejection(
            Code.UNAUTHORISED, "the city has not enrolled this gateway for the operator"
        )
    if enrolled.revoked:
        raise Rejection(Code.REVOKED, "this vehicle is revoked")
    if enrolled.device.key:
        raise Rejection(Code.SIGNATURE_REQUIRED, "this vehicle has a key, so it must sign")
    return number


def _unless_in_doubt(causes: _Causes, is_sure: bool) -> _Causes:
    return {
        row: (api.TRY_LATER, _TIME_IN_DOUBT) if cause[0] == Code.FUTURE and not is_sure else cause
        for row, cause in causes.items()
    }
