"""Check what is posted, and store it before saying yes."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Set

from msgspec.structs import replace

from busproof.epochs.admission import is_signed
from busproof.wire import batch
from busproof.wire.attestations import decode_answer
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Input, Kind, kind_of
from busproof.wire.late import as_late
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway import api, fixes
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Copy, Directory
from busproof_tools.gateway.passengers import PassengerDesk
from busproof_tools.gateway.store import Form, Store

# The gateway pays for each answer, and cannot tell whether the back-end will believe it.
_ANSWERS_PER_CHALLENGE_MAX = 3
_TIME_IN_DOUBT = "it seems early, but the chain's time is not known just now"
_VIEW_IN_DOUBT = "it seems to be {}, but the node is behind the chain or out of reach"
# The refusals that a newer registry or newer rules could undo.
_BY_THE_COPY = (
    Code.UNKNOWN_DEVICE,
    Code.REVOKED,
    Code.BAD_SIGNATURE,
    Code.SIGNATURE_REQUIRED,
    Code.UNAUTHORISED,
    Code.LATE,
)
_GRACE_S_MAX = 600

_Causes = dict[int, tuple[str, str]]  # By row: the code and the detail of its refusal.


class Intake:
    """Safe to share between threads. It is the `Uplink` of a device that has no other gateway."""

    def __init__(self, store: Store, directory: Directory, clock: ChainClock) -> None:
        self._store, self._directory, self._clock = store, directory, clock
        self.passengers = PassengerDesk(store, directory, clock)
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
        if reply := self._device(number_or_key):
            return reply
        is_sure = self._directory.make_sure()
        if reply := self._device(number_or_key):
            return reply
        if not is_sure:
            raise api.Unavailable(_VIEW_IN_DOUBT.format(Code.UNKNOWN_DEVICE))
        raise Rejection(Code.UNKNOWN_DEVICE, "no device is enrolled with this number or key")

    def _device(self, number_or_key: str) -> api.DeviceReply | None:
        copy = self._directory.copy
        number = copy.numbers_by_key.get(number_or_key.lower(), 0)
        if number_or_key.isdecimal() and len(number_or_key) < 10:
            number = int(number_or_key)
        if not 0 < number < len(copy.registry):
            return None
        reply = api.DeviceReply(copy.deployment.hex(), copy.registry.enrolled(number))
        if copy.has_late_reports and self._clock.is_known:
            now = self._clock.now()
            return replace(reply, late_before=(now - copy.grace_s(now // 60)) // 60)
        return reply

    def challenges(self, device: int) -> api.ChallengesReply:
        now = self._clock.now()
        gate = self._directory.copy.rulebook.at(now).rules.positions.gate
        listed = self._directory.challenges
        still_open = [item for item in listed if item.device == device and item.deadline >= now]
        return api.ChallengesReply(gate.attestations_min, still_open)

    def submit_reports(self, payload: bytes) -> api.Receipt:
        if kind_of(payload) not in (Kind.SIGNED_BATCH, Kind.SIGNED_SEALED_BATCH):
            raise Rejection(Code.MALFORMED, "the body is not a batch of signed reports")
        frames = batch.split(payload)
        if frames.sealed and not self._directory.copy.snapshot.takes_remarks:
            raise Rejection(Code.UNSUPPORTED_VERSION, "this back-end is too old for format 2")
        causes = self._settled(lambda: self._check_batch(frames), lambda _: frames.minute)
        stored, repeated, form = 0, 0, Form.of(frames)
        with self._store.transaction():
            for row in range(len(frames)):
                record = frames.record(row)
                device = batch.device_of(record)
                held = self._store.report(frames.minute, device)
                if held == record:  # Its sender missed the receipt, and must not hear "late" now.
                    causes.pop(row, None)
                    repeated += 1
                elif row not in causes and self._store.has_report(frames.minute, device):
                    causes[row] = Code.DUPLICATE, "this device has another report for this minute"
                elif row not in causes:
                    self._store.add_report(frames.minute, device, form, record, time.time())
                    stored += 1
        return self._receipt("reports", stored, repeated, causes)

    def _settled(self, check: Callable[[], _Causes], minute_of: Callable[[int], int]) -> _Causes:
        """The refusals of `check`. One that rests on a view which may be stale is `try_later`."""
        copy, as_of = self._directory.copy, self._directory.as_of
        causes = check()
        now = self._clock.now()

        def may_be_undone(row: int) -> bool:
            if causes[row][0] not in _BY_THE_COPY:
                return False
            minute = minute_of(row)
            return as_of < copy.closes_at(minute) and now < minute * 60 + 60 + _GRACE_S_MAX

        is_current = not any(map(may_be_undone, causes)) or self._directory.make_sure()
        is_early = any(code == Code.FUTURE for code, _ in causes.values())
        knows_time = not is_early or self._clock.make_sure()
        if is_early or self._directory.copy is not copy:
            causes = check()
        for row, (code, _) in causes.items():
            if code == Code.FUTURE and not knows_time:
                causes[row] = api.TRY_LATER, _TIME_IN_DOUBT
            elif not is_current and may_be_undone(row):
                causes[row] = api.TRY_LATER, _VIEW_IN_DOUBT.format(code)
        return causes

    def _check_batch(self, frames: batch.Frames) -> _Causes:
        copy, now = self._directory.copy, self._clock.now()
        payload = as_late(frames.payload) if copy.takes_late(frames.minute, now) else frames.payload
        item = Input(0, copy.address, 0, now, payload)
        try:
            dropped = copy.epochs.check(item, kind_of(payload), now).dropped
        except Rejection as rejection:
            rows = range(len(frames) + frames.truncated)
            return dict.fromkeys(rows, (rejection.code, rejection.detail))
        return {entry.row: (entry.code, "") for entry in dropped}

    def submit_fixes(self, body: bytes, operators: Set[str]) -> api.Receipt:
        """`operators` are those whom the sender's token stands for."""
        unread: _Causes = {}
        positions: dict[int, Position] = {}
        for row, value in enumerate(fixes.rows_of(body)):
            try:
                positions[row] = fixes.position_of(value)
            except Rejection as rejection:
                unread[row] = rejection.code, rejection.detail
        causes = unread | self._settled(
            lambda: self._check_fixes(positions, operators), lambda row: positions[row].time // 60
        )
        stored, repeated = self._store_fixes(positions, operators, causes)
        return self._receipt("fixes", stored, repeated, causes)

    def _check_fixes(self, positions: dict[int, Position], operators: Set[str]) -> _Causes:
        copy, now = self._directory.copy, self._clock.now()
        ahead_s_max = copy.rulebook.at(now).rules.clock_ahead_s
        causes: _Causes = {}
        for row, position in positions.items():
            try:
                _vouchable(copy, position.vehicle_id, operators)
            except Rejection as rejection:
                causes[row] = rejection.code, rejection.detail
                continue
            minute = position.time // 60
            goes_late = position.has_fix and copy.takes_late(minute, now)
            if position.time - now > ahead_s_max:
                causes[row] = Code.FUTURE, f"{position.time - now} s ahead of the chain"
            elif copy.closes_at(minute) <= now and not goes_late:
                causes[row] = Code.LATE, f"{now - position.time} s behind the chain"
        return causes

    def _store_fixes(
        self, positions: dict[int, Position], operators: Set[str], causes: _Causes
    ) -> tuple[int, int]:
        stored = repeated = 0
        copy = self._directory.copy
        with self._store.transaction():
            for row, position in positions.items():
                try:
                    number = _vouchable(copy, position.vehicle_id, operators)
                except Rejection as rejection:
                    causes.setdefault(row, (rejection.code, rejection.detail))
                    continue
                held = self._store.fix(position.time, number)
                if held and fixes.from_stored(held) == position:
                    causes.pop(row, None)
                    repeated += 1
                elif held:
                    causes[row] = Code.DUPLICATE, "this vehicle has another fix at this second"
                elif row in causes:
                    continue
                elif self._store.has_report(position.time // 60, number):
                    causes[row] = api.MINUTE_SENT, "this vehicle's minute has been sent"
                else:
                    self._store.add_fix(
                        position.time, number, fixes.to_stored(position), time.time()
                    )
                    stored += 1
            self._store.count("fixes_stored", stored)
        return stored, repeated

    def submit_answer(self, payload: bytes, operators: Set[str] = frozenset()) -> api.Receipt:
        """A vehicle with no key needs its operator's token."""
        if kind_of(payload) != Kind.CHALLENGE_ANSWER:
            raise Rejection(Code.MALFORMED, "the body is not the answer to a challenge")
        receipt = self._take_answer(payload, operators)
        if any(entry.code in (*_BY_THE_COPY, Code.NOT_FOUND) for entry in receipt.refused):
            is_current = self._directory.make_sure()
            receipt = self._take_answer(payload, operators)
            if receipt.refused and not is_current:
                detail = _VIEW_IN_DOUBT.format(receipt.refused[0].code)
                receipt = api.Receipt(refused=[api.Refused(0, api.TRY_LATER, detail)])
        for entry in receipt.refused:
            self.count_refusal("answers", entry.code)
        return receipt

    def _take_answer(self, payload: bytes, operators: Set[str]) -> api.Receipt:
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
            return api.Receipt(refused=[api.Refused(0, rejection.code, rejection.detail)])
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
