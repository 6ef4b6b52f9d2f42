"""Answer this vehicle's challenge with the attestations of witnesses that the back-end accepts."""

import logging
import threading
from collections import Counter, deque

from nacl.signing import SigningKey

from busproof.epochs.admission import is_signed
from busproof.wire import attestations
from busproof.wire.attestations import ATTESTATION_SKEW_S, Answer, Attestation
from busproof.wire.codes import Rejection
from busproof.wire.position_notices import Challenge
from busproof.wire.replies import Enrolled
from busproof_tools.device.radio import Ask, Attest
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway import api

_log = logging.getLogger(__name__)
_ATTESTATIONS_KEPT = 256
_FIXES_KEPT = 12
# The back-end may have refused an answer, as when it distrusts a witness.
_ANSWER_AGAIN_S = 60


class Prover:
    """The radio's side (`ask`, `hear`) never waits for the network's side (`refresh`, `answer`)."""

    def __init__(self, identity: api.DeviceReply, key: SigningKey) -> None:
        self._self, self._key = identity.enrolled, key
        self._deployment = bytes.fromhex(identity.deployment)
        self._lock = threading.Lock()
        self._challenge: Challenge | None = None
        self._needed = 0
        self._ask_from = 0
        self._fixes: deque[Position] = deque(maxlen=_FIXES_KEPT)
        self._heard: deque[Attestation] = deque(maxlen=_ATTESTATIONS_KEPT)
        self._witnesses: dict[int, Enrolled | None] = {}
        self._uses: Counter[int] = Counter()

    def refresh(self, uplink: api.Uplink) -> None:
        reply = uplink.challenges(self._self.number)
        challenge = next(iter(reply.challenges), None)
        if challenge == self._challenge:
            return
        with self._lock:
            self._challenge, self._needed = challenge, reply.attestations_min
            self._start_over(challenge.issued if challenge else 0)
        self._witnesses, self._uses = {}, Counter()
        if challenge:
            _log.warning("Challenged: asking %d witnesses to attest.", self._needed)

    def _start_over(self, ask_from: int) -> None:
        self._ask_from = ask_from
        self._fixes.clear()
        self._heard.clear()

    def ask(self, fix: Position) -> Ask | None:
        """What to broadcast at a fix that goes into the report."""
        with self._lock:
            if not (self._challenge and self._ask_from <= fix.time <= self._challenge.deadline):
                return None
            self._fixes.append(fix)
            return Ask(self._self.number, bytes.fromhex(self._challenge.nonce))

    def hear(self, message: Attest) -> None:
        with self._lock:
            wanted = (self._self.number, self._challenge.nonce) if self._challenge else None
            if (message.device, message.nonce.hex()) == wanted:
                self._heard.append(message.attestation)

    def answer(self, uplink: api.Uplink) -> None:
        with self._lock:
            challenge, fixes, heard = self._challenge, list(self._fixes), list(self._heard)
        if challenge is None:
            return
        nonce = bytes.fromhex(challenge.nonce)
        usable = [entry for entry in heard if self._is_usable(entry, nonce, uplink)]
        for fix in reversed(fixes):
            if len(chosen := self._choose(usable, fix)) < self._needed:
                continue
            place = fix.time, fix.lat_e5 or 0, fix.lon_e5 or 0
            answer = Answer(self._self.number, nonce, *place, chosen)
            payload = attestations.sign_answer(answer, self._deployment, self._key)
            refused = uplink.submit_answer(payload).refused
            _log.info("The answer was %s.", f"refused: {refused[0].code}" if refused else "sent")
            self._uses.update(entry.witness for entry in chosen)
            with self._lock:
                self._start_over(fix.time + _ANSWER_AGAIN_S)
            return

    def _choose(self, usable: list[Attestation], fix: Position) -> list[Attestation]:
        """No more than are needed, since one bad one spoils all; and others than the last time."""
        near = [entry for entry in usable if abs(entry.time - fix.time) <= ATTESTATION_SKEW_S]
        near.sort(key=lambda entry: -abs(entry.time - fix.time))
        nearest = {entry.witness: entry for entry in near}
        return sorted(nearest.values(), key=lambda e: (self._uses[e.witness], e))[: self._needed]

    def _is_usable(self, entry: Attestation, nonce: bytes, uplink: api.Uplink) -> bool:
        if entry.witness not in self._witnesses and len(self._witnesses) < _ATTESTATIONS_KEPT:
            try:
                self._witnesses[entry.witness] = uplink.device(str(entry.witness)).enrolled
            except Rejection:
                self._witnesses[entry.witness] = None
        witness = self._witnesses.get(entry.witness)
        if witness is None or witness.revoked or witness.device.key is None:
            return False
        context = attestations.attestation_context(self._deployment, self._self.number, nonce)
        is_independent = witness.device.operator != self._self.device.operator
        key = bytes.fromhex(witness.device.key)
        return is_independent and is_signed(entry.record(), context, key)
