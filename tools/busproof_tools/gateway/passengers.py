"""Relay private passengers' testimonies. Nothing here keeps or logs who sent one."""

import threading

from busproof.epochs.testimonies import Heard, Testimonies
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Kind, kind_of
from busproof.wire.seals import sealed_until
from busproof.wire.testimony import NO_NONCE, decode, link_of
from busproof_tools.gateway import api
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Directory
from busproof_tools.gateway.store import Store

# The refusals that a newer view of the chain could undo.
_BY_THE_VIEW = (Code.UNKNOWN_DEVICE, Code.BAD_SIGNATURE, Code.UNAUTHORISED, Code.NOT_FOUND)


class PassengerDesk:
    """It runs the back-end's own checks, so that it pays for no testimony that would be refused."""

    def __init__(self, store: Store, directory: Directory, clock: ChainClock) -> None:
        self._store, self._directory, self._clock = store, directory, clock
        self._relayed = Testimonies()
        self._lock = threading.Lock()

    def rings(self) -> api.PassengersReply:
        self._directory.make_sure()
        snapshot = self._directory.copy.snapshot
        return api.PassengersReply(snapshot.deployment, snapshot.rings)

    def submit(self, payload: bytes) -> api.Receipt:
        if kind_of(payload) != Kind.TESTIMONY:
            raise Rejection(Code.MALFORMED, "the body is not a passenger's testimony")
        view = self._directory.copy, self._directory.challenges
        receipt = self._take(payload)
        if code := next((entry.code for entry in receipt.refused), None):
            if code in _BY_THE_VIEW:
                self._directory.make_sure()
            is_newer = view != (self._directory.copy, self._directory.challenges)
            if is_newer or (code == Code.FUTURE and self._clock.make_sure()):
                return self._take(payload)
        return receipt

    def _take(self, payload: bytes) -> api.Receipt:
        said, signature = decode(payload)
        subject, now = f"link {link_of(signature).hex()}", self._clock.now()
        with self._lock:
            earlier = self._store.payloads_about(subject)
            if payload in earlier:
                return api.Receipt(repeated=1)
            try:
                if earlier:  # From before a restart, perhaps.
                    raise Rejection(Code.DUPLICATE, "this passenger has had its voice")
                heard = self._check(payload, now)
            except Rejection as rejection:
                return api.Receipt(refused=[api.Refused(0, rejection.code, rejection.detail)])
            deadline = sealed_until(said.time // 60)
            with self._store.transaction():
                self._store.add_parcel("passengers", subject, 1, deadline, payload)
                self._store.count("passengers_stored", 1)
            self._relayed.admit(heard, now)
        return api.Receipt(stored=1)

    def _check(self, payload: bytes, now: int) -> Heard:
        copy, (said, _) = self._directory.copy, decode(payload)
        if not copy.is_enrolled:
            raise Rejection(Code.UNAUTHORISED, "the city has not enrolled this gateway")
        asked = [(c.device, c.nonce) for c in self._directory.challenges if c.deadline >= now]
        if said.nonce != NO_NONCE and (said.device, said.nonce.hex()) not in asked:
            raise Rejection(Code.NOT_FOUND, "this device has no such open challenge")
        rules = copy.rulebook.at(now).rules
        return self._relayed.check(payload, now, copy.deployment, copy.registry, rules)
