"""What surrounds every input: the deployment, the chain's metadata, and the first two bytes."""

import hashlib
from enum import IntEnum

from msgspec import Struct

from busproof.wire.codes import Code, Rejection
from busproof.wire.types import Address, Id

VERSION = 1
INPUT_BYTES_MAX = 60_000


class Kind(IntEnum):
    """The second byte of a binary input. The first is the version; JSON starts with a brace."""

    JSON = 0
    SIGNED_BATCH = 1
    VOUCHED_BATCH = 2
    TIMETABLE_CHUNK = 3
    CHALLENGE_ANSWER = 4
    REMARKS = 5
    LATE_SIGNED_BATCH = 6
    LATE_VOUCHED_BATCH = 7
    # Report format 2.
    COMPACT_VOUCHED_BATCH = 8
    SEALED_BATCH = 9
    SIGNED_SEALED_BATCH = 10
    KEYS = 11
    LATE_SIGNED_SEALED_BATCH = 12
    TESTIMONY = 20  # A private passenger's.


_BINARY_KINDS = {kind.value: kind for kind in Kind if kind != Kind.JSON}


class Genesis(Struct, frozen=True):
    """What is fixed in the machine image."""

    city: Address
    name: Id = "busproof"

    @property
    def deployment(self) -> bytes:
        """The 16 bytes that bind a signature to this deployment."""
        text = f"busproof:{self.city.lower()}:{self.name}"
        return hashlib.sha256(text.encode()).digest()[:16]


class Input(Struct, frozen=True):
    """One input with the metadata that the chain gave it. The sender is in lower case."""

    index: int
    sender: str
    block_number: int
    timestamp: int
    payload: bytes


class Outcome(Struct, frozen=True):
    """What the back-end answers to an input."""

    accepted: bool
    notices: list[bytes]
    reports: list[bytes]


def prefix(kind: Kind) -> bytes:
    return bytes((VERSION, kind))


def kind_of(payload: bytes) -> Kind:
    if len(payload) > INPUT_BYTES_MAX:
        raise Rejection(Code.OVERSIZED, f"{len(payload)} bytes; the limit is {INPUT_BYTES_MAX}")
    if payload.startswith(b"{"):
        return Kind.JSON
    if len(payload) < 2:
        raise Rejection(Code.TRUNCATED, "an input starts with a version byte and a kind byte")
    if payload[0] != VERSION:
        raise Rejection(Code.UNSUPPORTED_VERSION, f"version {payload[0]}; expected {VERSION}")
    if payload[1] not in _BINARY_KINDS:
        raise Rejection(Code.MALFORMED, f"unknown input kind {payload[1]}")
    return _BINARY_KINDS[payload[1]]
