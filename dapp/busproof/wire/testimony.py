"""A private passenger's testimony: "one of this ring heard that bus, at about this place"."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from nacl.signing import SigningKey

from busproof.wire import rings
from busproof.wire.attestations import NONCE_BYTES
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Kind, prefix
from busproof.wire.seals import TAG_BYTES

PERIOD_S = 1800  # A passenger has one voice on a bus in each half hour of the clock.
# Seconds on end whose tags are given. Reports on the chain give away those of single seconds.
SECONDS_HEARD = 3
CELL_E5 = 200  # The side of a cell: 222 m at most.
NO_NONCE = bytes(NONCE_BYTES)
NO_TAGS = bytes(SECONDS_HEARD * TAG_BYTES)
_PSEUDONYM_BYTES = 6

# version, kind, then the fields of Testimony
_BODY = struct.Struct(f"<BBHII{len(NO_TAGS)}s{NONCE_BYTES}sI{len(NO_TAGS)}sii")


class Testimony(NamedTuple):
    """The place is that of the fixed witness `anchor`, whose beacons were heard too, or a cell."""

    ring: int
    device: int
    time: int  # The first of the seconds, which lie in one minute.
    tags: bytes
    nonce: bytes = NO_NONCE  # With one, it answers that challenge and is no vote.
    anchor: int = 0
    anchor_tags: bytes = NO_TAGS
    cell_row: int = 0  # The latitude divided by CELL_E5, rounded down.
    cell_column: int = 0

    def body(self) -> bytes:
        return _BODY.pack(*prefix(Kind.TESTIMONY), *self)

    def event(self, deployment: bytes) -> bytes:
        """What a passenger has one voice on: this bus's challenge, or else its period."""
        period = self.time // PERIOD_S if self.nonce == NO_NONCE else 0
        return deployment + struct.pack("<II", self.device, period) + self.nonce


def sign(
    said: Testimony, deployment: bytes, ring: Sequence[bytes], key: SigningKey, fresh: bytes
) -> bytes:
    """The input. `fresh` is 32 random bytes."""
    return said.body() + rings.sign(said.body(), said.event(deployment), ring, key, fresh)


def decode(payload: bytes) -> tuple[Testimony, bytes]:
    """The testimony and its signature, which is not verified."""
    if len(payload) < _BODY.size + rings.signature_bytes(1):
        raise Rejection(Code.TRUNCATED, "the testimony ends before its signature does")
    said = Testimony._make(_BODY.unpack_from(payload)[2:])
    if said.time % 60 + SECONDS_HEARD > 60:
        raise Rejection(Code.MALFORMED, "the seconds of a testimony lie in one minute")
    if (said.cell_row or said.cell_column) if said.anchor else said.anchor_tags != NO_TAGS:
        raise Rejection(Code.MALFORMED, "a testimony gives a fixed witness or a cell, not both")
    rows = 90_00000 // CELL_E5
    if not (-rows <= said.cell_row < rows and -2 * rows <= said.cell_column < 2 * rows):
        raise Rejection(Code.MALFORMED, "the cell is outside the range of latitude and longitude")
    return said, payload[_BODY.size :]


def link_of(signature: bytes) -> bytes:
    return signature[: rings.WORD_BYTES]


def pseudonym(link: bytes) -> int:
    """Stands for a passenger in one event. It is negative, so that it is no device's number."""
    return ~int.from_bytes(link[:_PSEUDONYM_BYTES])


def name_of(pseudonym: int) -> str:
    """As fines and challenges list it: by the first bytes of its link."""
    return f"passenger-{(~pseudonym).to_bytes(_PSEUDONYM_BYTES).hex()}"
