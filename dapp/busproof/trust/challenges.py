"""The life of a challenge: issued on STEP-UP, then cleared by an answer or left unanswered."""

import hashlib
import struct
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Ints, grown, ints
from busproof.epochs.epoch import Epoch
from busproof.trust.gate import DENY, STEP_UP
from busproof.trust.passengers import Word
from busproof.trust.tracks import Tracks
from busproof.trust.verifier import Proximity
from busproof.trust.votes import reach_dm
from busproof.wire.attestations import ATTESTATION_SKEW_S, NONCE_BYTES
from busproof.wire.codes import Code, Rejection
from busproof.wire.notice_base import Point
from busproof.wire.position_notices import Challenge
from busproof.wire.rules import Rules
from busproof.wire.testimony import Testimony

ISSUED_MAX = 64  # In one minute. The vehicles that have waited longest go first.
_RETRY_S = 900  # After a deadline, before a vehicle that is still held is asked again.
_BORNE_OUT_DM = 5000  # A claim that is vaguer than this bears out nothing.


class Challenges:
    def __init__(self, deployment: bytes) -> None:
        self._deployment = deployment
        self._open: dict[int, tuple[Challenge, Rules]] = {}
        self._closed: dict[int, Challenge] = {}  # Each device's last.
        self._next_time = ints([])
        self._pledges: dict[int, Point] = {}  # Answered positions that no report has covered yet.
        self._words: dict[int, list[Word]] = {}  # Passengers', on each open challenge.

    def issue(self, held: Ints, epoch: Epoch) -> list[Challenge]:
        """Challenge those of these devices that may be asked now."""
        self._next_time = grown(self._next_time, len(epoch.registry))
        now, due = epoch.block_time, held[self._next_time[held] <= epoch.block_time]
        if not len(due):
            return []
        due = due[np.lexsort((due, self._next_time[due]))[:ISSUED_MAX]]
        deadline = now + epoch.rules.positions.gate.challenge_s
        self._next_time[due] = deadline + _RETRY_S
        # The nonce rests on everyone's reports and on the closing block, so it is not known early.
        seed = hashlib.sha256(self._deployment + struct.pack("<qq", epoch.minute, now))
        seed.update(np.sort(epoch.reports.fix_lat_e5.astype("<i4")).tobytes())
        issued = []
        for device in due.tolist():
            nonce = hashlib.sha256(seed.digest() + struct.pack("<I", device)).digest()[:NONCE_BYTES]
            name = epoch.registry.devices[device].id
            issued.append(Challenge(nonce.hex(), name, device, now, deadline, "open"))
            self._open[device] = issued[-1], epoch.rules
            self._words.pop(device, None)
        return issued

    def expire(self, now: int, answered: Sequence[str]) -> list[Challenge]:
        """Those with these nonces wait for their passengers' testimonies to be judged."""
        overdue = [c for c in self.all_open() if c.deadline < now and c.nonce not in answered]
        return [self._close(replace(challenge, status="unanswered")) for challenge in overdue]

    def clear(self, proof: Proximity) -> Challenge | None:
        """None if the challenge is no longer open."""
        device = proof.challenge.device
        if device not in self._open or self._open[device][0] != proof.challenge:
            return None
        self._pledges[device], self._next_time[device] = proof.point, 0
        return self._close(replace(proof.challenge, status="cleared", witnesses=proof.witnesses))

    def _close(self, challenge: Challenge) -> Challenge:
        del self._open[challenge.device]
        self._words.pop(challenge.device, None)
        self._closed[challenge.device] = challenge
        return challenge

    def broken_pledges(self, tracks: Tracks, row_of: Ints, epoch: Epoch) -> tuple[Ints, Ints]:
        """The devices whose reports do not bear out their answers, and the gate that each gets.

        Otherwise a liar could answer from where it really is, and go on reporting another place.
        """
        due = [
            (device, *point)
            for device, point in self._pledges.items()
            if row_of[device] >= 0 and tracks.time[-1, row_of[device]] >= point.time
        ]
        if not due:
            return ints([]), ints([])
        device, time, lat_e5, lon_e5 = ints(due).T
        for number in device.tolist():
            del self._pledges[number]
        claim = tracks.locate(row_of[device], time)
        apart_dm = geo.distance_dm(lat_e5, lon_e5, claim.lat_e5, claim.lon_e5)
        false = apart_dm > claim.error_dm + reach_dm(epoch.rules.positions)
        broken = false | (claim.error_dm > _BORNE_OUT_DM)
        return device[broken], np.where(false, DENY, STEP_UP)[broken]

    def check_testimony(self, said: Testimony, now: int) -> None:
        challenge, _ = self.require_open(said.device)
        if said.nonce.hex() != challenge.nonce:
            raise Rejection(Code.NOT_FOUND, "the nonce is not that of the vehicle's open challenge")
        if now > challenge.deadline:
            raise Rejection(Code.LATE, f"the challenge ran out {now - challenge.deadline} s ago")
        if said.time < challenge.issued - ATTESTATION_SKEW_S:
            raise Rejection(Code.IN_THE_PAST, "the testimony is dated before its challenge")

    def add_words(self, words: list[Word]) -> list[list[Word]]:
        """Keep those that bear out a challenged vehicle. Returns all that each of them has."""
        devices = []
        for word in words:
            challenge, _ = self._open.get(word.device, (None, None))
            if challenge and challenge.nonce == word.nonce.hex() and word.vote.centibans < 0:
                self._words.setdefault(word.device, []).append(word)
                devices.append(word.device)
        return [self._words[device] for device in dict.fromkeys(devices)]

    def require_open(self, device: int) -> tuple[Challenge, Rules]:
        if device not in self._open:
            raise Rejection(Code.NOT_FOUND, f"no challenge is open for device {device}")
        return self._open[device]

    def latest(self, device: int) -> Challenge | None:
        return self._open[device][0] if device in self._open else self._closed.get(device)

    def all_open(self) -> list[Challenge]:
        return [challenge for challenge, _ in self._open.values()]
