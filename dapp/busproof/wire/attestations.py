"""The answer to a challenge, and the witnesses' attestations in it.

The challenged vehicle broadcasts the nonce. Each witness that hears it signs an attestation: who
asked, when, and where the witness stood. The vehicle adds where it was itself, and sends the lot.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from nacl.signing import SigningKey

from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import Kind, prefix
from busproof.wire.reports import SIGNATURE_BYTES

NONCE_BYTES = 16
# With the vehicle's own, this bounds the signature checks that one answer can ask for.
ATTESTATIONS_MAX = 4
# How far an attestation's time may lie from the answer's.
ATTESTATION_SKEW_S = 10

# version, kind, device, nonce, time, latitude, longitude, attestation count
_HEADER = struct.Struct(f"<BBI{NONCE_BYTES}sIiiB")
_STATEMENT = struct.Struct("<IIii")  # witness, time, latitude, longitude
_ATTESTATION_BYTES = _STATEMENT.size + SIGNATURE_BYTES


class Attestation(NamedTuple):
    """A witness's word that it heard the vehicle, with its own time and position."""

    witness: int
    time: int
    lat_e5: int
    lon_e5: int
    signature: bytes

    def record(self) -> bytes:
        return _STATEMENT.pack(self.witness, self.time, self.lat_e5, self.lon_e5) + self.signature


class Answer(NamedTuple):
    """The time and position are one of the vehicle's own fixes, which its report must bear out."""

    device: int
    nonce: bytes
    time: int
    lat_e5: int
    lon_e5: int
    attestations: Sequence[Attestation]


def attestation_context(deployment: bytes, device: int, nonce: bytes) -> bytes:
    """What precedes an attestation's bytes in the message that its witness signs."""
    # No input has kind 255, so this can never be taken for a report or an answer.
    return deployment + b"\x01\xff" + struct.pack("<I", device) + nonce


def attest(
    deployment: bytes,
    key: SigningKey,
    *,
    witness: int,
    device: int,
    nonce: bytes,
    time: int,
    lat_e5: int,
    lon_e5: int,
) -> Attestation:
    """What `witness`, standing at this position, signs on hearing `device` send the nonce."""
    statement = _STATEMENT.pack(witness, time, lat_e5, lon_e5)
    signature = key.sign(attestation_context(deployment, device, nonce) + statement).signature
    return Attestation(witness, time, lat_e5, lon_e5, signature)


def encode_answer(answer: Answer) -> bytes:
    """The input that a gateway sends for a vehicle without a key. Raises ValueError."""
    if len(answer.nonce) != NONCE_BYTES:
        raise ValueError(f"a nonce has {NONCE_BYTES} bytes")
    if not 1 <= len(answer.attestations) <= ATTESTATIONS_MAX:
        raise ValueError(f"an answer holds 1 to {ATTESTATIONS_MAX} attestations")
    if any(len(entry.signature) != SIGNATURE_BYTES for entry in answer.attestations):
        raise ValueError(f"a signature has {SIGNATURE_BYTES} bytes")
    header = _HEADER.pack(*prefix(Kind.CHALLENGE_ANSWER), *answer[:5], len(answer.attestations))
    return header + b"".join(entry.record() for entry in answer.attestations)


def sign_answer(answer: Answer, deployment: bytes, key: SigningKey) -> bytes:
    """The input for a vehicle with a key, which anyone may relay."""
    body = encode_answer(answer)
    return body + key.sign(deployment + body).signature


def decode_answer(payload: bytes) -> tuple[Answer, bool]:
    """The answer, and whether the vehicle's signature follows it. Verifies no signature."""
    if len(payload) < _HEADER.size:
        raise Rejection(Code.TRUNCATED, "the answer ends inside its header")
    _, _, device, nonce, time, lat_e5, lon_e5, count = _HEADER.unpack_from(payload)
    if not 1 <= count <= ATTESTATIONS_MAX:
        raise Rejection(Code.MALFORMED, f"an answer holds 1 to {ATTESTATIONS_MAX} attestations")
    end = _HEADER.size + count * _ATTESTATION_BYTES
    if len(payload) not in (end, end + SIGNATURE_BYTES):
        code = Code.TRUNCATED if len(payload) < end + SIGNATURE_BYTES else Code.MALFORMED
        raise Rejection(code, f"{len(payload)} bytes do not make {count} attestations")
    attestations = [
        Attestation._make(
            (
                *_STATEMENT.unpack_from(payload, at),
                payload[at + _STATEMENT.size : at + _ATTESTATION_BYTES],
            )
        )
        for at in range(_HEADER.size, end, _ATTESTATION_BYTES)
    ]
    places = [(lat_e5, lon_e5), *((entry.lat_e5, entry.lon_e5) for entry in attestations)]
    if any(abs(lat) > 90_00000 or abs(lon) > 180_00000 for lat, lon in places):
        raise Rejection(Code.MALFORMED, "a position is outside the range of latitude and longitude")
    return Answer(device, nonce, time, lat_e5, lon_e5, attestations), len(payload) > end
