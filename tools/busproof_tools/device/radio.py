"""The lines that pass between a device and its radio. What one device writes, others read."""

import re
import struct
from typing import NamedTuple

from busproof.wire import seals
from busproof.wire.attestations import Attestation
from busproof.wire.reports import DEVICE_MAX

_LINE = re.compile(
    rb"IDLE(?: (?P<idle_time>\d{1,10}))?"
    rb"|HERE (?P<here>\d{1,7})@(?P<tag>[0-9A-F]{8})(?: (?P<here_time>\d{1,10}))?"
    rb"|TAG (?P<tagged>\d{1,7})@(?P<whose>[0-9A-F]{8}) (?P<second>\d{1,10}) (?P<proof>[0-9A-F]{6})"
    rb"|(?P<word>ASK|ATTEST) (?P<device>\d{1,7}) (?P<nonce>[0-9A-F]{32})"
    rb"(?: (?P<record>[0-9A-F]{160}))?"
)
TAG_BYTES = 4
_ATTESTATION = struct.Struct("<IIii64s")


class Beacon(NamedTuple):
    """A device was heard; or, with `device` None, the radio works and hears nobody."""

    device: int | None
    time: int | None = None  # None: just now.
    tag: bytes = b""  # Whose numbers these are: a neighbouring deployment has the same ones.
    proof: int | None = None  # In format 2: what only the device could know of `time`.

    def line(self) -> bytes:
        if self.proof is None:
            return f"HERE {self.device}@{self.tag.hex()}\n".encode()
        proof = self.proof.to_bytes(seals.TAG_BYTES, "little").hex()
        return f"TAG {self.device}@{self.tag.hex()} {self.time} {proof}\n".encode()


class Ask(NamedTuple):
    device: int
    nonce: bytes

    def line(self) -> bytes:
        return f"ASK {self.device} {self.nonce.hex()}\n".encode()


class Attest(NamedTuple):
    device: int
    nonce: bytes
    attestation: Attestation

    def line(self) -> bytes:
        record = self.attestation.record()
        return f"ATTEST {self.device} {self.nonce.hex()} {record.hex()}\n".encode()


Message = Beacon | Ask | Attest


def parse(line: bytes) -> Message | None:
    """None for noise, which a radio is expected to deliver now and then."""
    found = _LINE.fullmatch(b" ".join(line.removeprefix(b"\xef\xbb\xbf").upper().split()))
    if not found:
        return None
    number = found["here"] or found["tagged"] or found["device"]
    if number and not 1 <= int(number) <= DEVICE_MAX:
        return None
    if found["tagged"]:
        whose, proof = (bytes.fromhex(found[name].decode()) for name in ("whose", "proof"))
        return Beacon(int(number), int(found["second"]), whose, int.from_bytes(proof, "little"))
    if not found["word"]:
        time = found["here_time"] or found["idle_time"]
        tag = bytes.fromhex((found["tag"] or b"").decode())
        return Beacon(int(number) if number else None, int(time) if time else None, tag)
    if (found["word"] == b"ATTEST") != bool(found["record"]):
        return None
    nonce = bytes.fromhex(found["nonce"].decode())
    if not found["record"]:
        return Ask(int(number), nonce)
    record = bytes.fromhex(found["record"].decode())
    return Attest(int(number), nonce, Attestation(*_ATTESTATION.unpack(record)))
