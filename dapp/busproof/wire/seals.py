"""Report format 2: key chains, seals and beacon tags. docs/security.md gives the argument.

A device has one secret key for each minute, which is the hash of the next minute's. It seals a
report, and tags its beacons, under that key, and discloses the key once no sealed report for that
minute can be admitted any more (TESLA, RFC 4082).

A sealed record is a format 1 report, a tag for each of its sightings, the seal, and the key of an
earlier minute. A signature after it ties that key, and so the chain, to the enrolled device.

Each hash is here twice: for one device, and for a column of devices, where numpy lays the messages
out. A column of keys has two 64-bit words in each row.
"""

import struct
from collections.abc import Iterator, Mapping
from hashlib import blake2b
from itertools import starmap

import numpy as np
from nacl.signing import SigningKey
from numpy.typing import NDArray

from busproof.arithmetic.columns import Flags, Ints, flags, ints
from busproof.wire.codes import Code, Rejection
from busproof.wire.envelope import INPUT_BYTES_MAX, Kind, prefix
from busproof.wire.octets import values_at
from busproof.wire.reports import BATCH_HEADER, Report, encode_report, signing_context

KEY_BYTES = 16
SEAL_BYTES = 8
TAG_BYTES = 3
TRAILER_BYTES = SEAL_BYTES + KEY_BYTES
NO_KEY = bytes(KEY_BYTES)  # In a report that was made before its minute was over.
# The report of a minute, made at its end, discloses the key of this many minutes before.
DISCLOSURE_MINUTES = 3
# From a minute's end. What is left until disclosure, 60 s, is the margin for wrong clocks.
SEALED_GRACE_S = 120
# How far a key may lie from the last one known. It bounds the hashes that junk can cost.
STEPS_MAX = 30
TAGS_PER_HASH = 20  # So there is a hash for each third of a minute.
DIGEST_BYTES = 64

_LINK, _SEAL, _TAGS = b"\x01", b"\x02", b"\x03"
_PLACE = struct.Struct("<II")  # minute, device
_TAGS_PER_HASH_BYTES = TAGS_PER_HASH * TAG_BYTES
# What precedes the data in every message. The prefix is the purpose and the deployment.
_START = np.dtype([("prefix", "V17"), ("minute", "<u4"), ("device", "<u4"), ("key", "V16")])
_TAGS_MESSAGE = np.dtype([("start", _START), ("third", "u1")])
_digest = blake2b.digest
_DISCLOSURE = struct.Struct(f"<I{KEY_BYTES}s")  # device, key
_DISCLOSURES_PER_INPUT = (INPUT_BYTES_MAX - BATCH_HEADER.size) // _DISCLOSURE.size


def sealed_until(minute: int) -> int:
    """The block time from which nothing that rests on this minute's keys being secret is taken."""
    return minute * 60 + 60 + SEALED_GRACE_S


def disclosed_from(minute: int) -> int:
    """The time, by its own clock, from which a device may disclose this minute's key."""
    return (minute + 1 + DISCLOSURE_MINUTES) * 60


def earlier_key(deployment: bytes, minute: int, device: int, key: bytes) -> bytes:
    """The key of the minute before. Here and below, `key` is the device's for `minute`."""
    return blake2b(_LINK + deployment + _PLACE.pack(minute, device) + key).digest()[:KEY_BYTES]


def descend(deployment: bytes, device: int, key: bytes, minute: int, earlier: int) -> bytes:
    """The key of an earlier minute."""
    for later in range(minute, earlier, -1):
        key = earlier_key(deployment, later, device, key)
    return key


def seal_of(deployment: bytes, minute: int, device: int, key: bytes, message: bytes) -> bytes:
    """`message` is a report with its tags."""
    hashed = blake2b(_SEAL + deployment + _PLACE.pack(minute, device) + key + message)
    return hashed.digest()[:SEAL_BYTES]


def beacon_tags(deployment: bytes, minute: int, device: int, key: bytes) -> bytes:
    """The tags of the minute's 60 seconds, end to end."""
    start = _TAGS + deployment + _PLACE.pack(minute, device) + key
    return (
        blake2b(start + b"\x00").digest()[:_TAGS_PER_HASH_BYTES]
        + blake2b(start + b"\x01").digest()[:_TAGS_PER_HASH_BYTES]
        + blake2b(start + b"\x02").digest()[:_TAGS_PER_HASH_BYTES]
    )


def tag_at(tags: bytes, second: int) -> int:
    return int.from_bytes(tags[second * TAG_BYTES : (second + 1) * TAG_BYTES], "little")


def key_in(record: bytes) -> bytes:
    """The key that a sealed record, without its signature, discloses."""
    return record[-KEY_BYTES:]


def is_sealed(deployment: bytes, minute: int, device: int, key: bytes, record: bytes) -> bool:
    """Whether the record, without its signature, bears this key's seal."""
    seal = seal_of(deployment, minute, device, key, record[:-TRAILER_BYTES])
    return seal == record[-TRAILER_BYTES:-KEY_BYTES]


def key_column(data: bytes) -> Ints:
    """Of keys that lie end to end."""
    return np.frombuffer(data, "<i8").reshape(-1, 2)


def earlier_keys(deployment: bytes, minute: int | Ints, devices: Ints, keys: Ints) -> Ints:
    """`earlier_key` for each row."""
    hashes = starmap(blake2b, _each(_starts(_LINK + deployment, minute, devices, keys)))
    return key_column(_digests(hashes, len(devices), KEY_BYTES))


def are_sealed(
    deployment: bytes, minute: int, devices: Ints, keys: Ints, records: bytes, at: Ints
) -> Flags:
    """`is_sealed` for each row. Its record is records[at[row]:at[row + 1]]."""
    seal_at = at[1:] - TRAILER_BYTES
    starts = _each(_starts(_SEAL + deployment, minute, devices, keys))
    spans = zip(starts, at.data, seal_at.data, strict=False)
    hashes = (blake2b(start + records[first:end]) for (start,), first, end in spans)
    right = np.frombuffer(_digests(hashes, len(devices), SEAL_BYTES), "<u8")
    return flags(right == values_at(records, seal_at, right.dtype))


def tag_hashes(deployment: bytes, minute: int, devices: Ints, keys: Ints, third: int) -> bytes:
    """For each row, the DIGEST_BYTES that begin with its tags in this third of the minute."""
    messages = np.empty(len(devices), _TAGS_MESSAGE)
    messages["start"] = _starts(_TAGS + deployment, minute, devices, keys)
    messages["third"] = third
    return _digests(starmap(blake2b, _each(messages)), len(devices), DIGEST_BYTES)


def tags_at(data: bytes, at: Ints) -> Ints:
    """The tags that start at these bytes."""
    octets = np.frombuffer(data, np.uint8)
    tags = ints(octets[TAG_BYTES - 1 :].take(at))
    for byte in reversed(range(TAG_BYTES - 1)):
        tags <<= 8
        tags |= octets[byte:].take(at)
    return tags


def _starts(prefix: bytes, minute: int | Ints, devices: Ints, keys: Ints) -> NDArray[np.void]:
    starts = np.empty(len(devices), _START)
    starts["prefix"], starts["minute"], starts["device"] = prefix, minute, devices
    starts["key"] = keys.view(_START["key"])[:, 0]
    return starts


def _each(messages: NDArray[np.void]) -> Iterator[tuple[bytes]]:
    return struct.iter_unpack(f"{messages.itemsize}s", messages.tobytes())


def _digests(hashes: Iterator[blake2b], count: int, size: int) -> bytes:
    """The first bytes of each, end to end. No object outlives its turn, so few pages change."""
    return np.fromiter(map(_digest, hashes), f"S{size}", count).tobytes()


class KeyChain:
    """A device's keys for `minutes` minutes. `seed` is secret, random and of KEY_BYTES."""

    def __init__(
        self, deployment: bytes, device: int, first_minute: int, minutes: int, seed: bytes
    ) -> None:
        self.minutes = range(first_minute, first_minute + minutes)
        self._deployment, self._device = deployment, device
        self._last = self.minutes[-1]
        self._keys = bytearray(key := seed)  # The last first.
        for minute in range(self._last, first_minute - DISCLOSURE_MINUTES, -1):
            self._keys += (key := earlier_key(deployment, minute, device, key))

    def key(self, minute: int) -> bytes:
        at = (self._last - minute) * KEY_BYTES
        if not 0 <= at < len(self._keys):
            raise ValueError(f"the chain has no key for minute {minute}")
        return bytes(self._keys[at : at + KEY_BYTES])

    def tags(self, minute: int) -> bytes:
        return beacon_tags(self._deployment, minute, self._device, self.key(minute))

    def tag(self, time: int) -> int:
        """What the beacon of this second carries."""
        return tag_at(self.tags(time // 60), time % 60)

    def seal(self, report: Report, tags: Mapping[int, int], *, disclose: bool = True) -> bytes:
        """The sealed record. With `disclose`, it must not leave the device within its minute.

        `tags` has, for each device heard, the XOR of its tags at the fixes in its mask.
        """
        minute, heard = report.minute, sorted(report.heard or ())
        message = encode_report(report)
        message += b"".join(tags.get(other, 0).to_bytes(TAG_BYTES, "little") for other in heard)
        seal = seal_of(self._deployment, minute, self._device, self.key(minute), message)
        return message + seal + (self.key(minute - DISCLOSURE_MINUTES) if disclose else NO_KEY)


def sign_sealed(record: bytes, minute: int, deployment: bytes, key: SigningKey) -> bytes:
    """A sealed record as a batch of kind SIGNED_SEALED_BATCH holds it."""
    context = signing_context(deployment, minute, Kind.SIGNED_SEALED_BATCH)
    return record + key.sign(context + record).signature


def encode_keys(minute: int, keys: Mapping[int, bytes]) -> Iterator[bytes]:
    """Inputs that disclose devices' keys of this minute, where no later report does."""
    rows = [_DISCLOSURE.pack(device, key) for device, key in keys.items()]
    header = BATCH_HEADER.pack(*prefix(Kind.KEYS), minute)
    for first in range(0, len(rows), _DISCLOSURES_PER_INPUT):
        yield header + b"".join(rows[first : first + _DISCLOSURES_PER_INPUT])


def decode_keys(payload: bytes, keys_max: int = INPUT_BYTES_MAX) -> tuple[int, dict[int, bytes]]:
    """The minute, and each device's key."""
    count, rest = divmod(len(payload) - BATCH_HEADER.size, _DISCLOSURE.size)
    if count < 1 or rest:
        raise Rejection(Code.TRUNCATED, f"{len(payload)} bytes do not make whole keys")
    if count > keys_max:
        raise Rejection(Code.OVERSIZED, f"this sender may relay {keys_max} keys an input")
    keys = dict(_DISCLOSURE.iter_unpack(payload[BATCH_HEADER.size :]))
    if len(keys) < count:
        raise Rejection(Code.DUPLICATE, "a device has two keys")
    return BATCH_HEADER.unpack_from(payload)[2], keys
