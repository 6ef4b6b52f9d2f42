"""Linkable ring signatures: LSAG (Liu, Wei and Wong, 2004), in libsodium's Ed25519 group.

A signature shows that the holder of one of a ring's keys signed, and not which. It carries a link:
the signer's secret times a point that is hashed from an event. So one key has one link for an
event, whatever the message or the ring, and its links for two events cannot be matched.

A signature is the link, the first challenge, and a response for each key, at 32 bytes each.
"""

from collections.abc import Sequence
from hashlib import sha512

from nacl import bindings as sodium
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey

WORD_BYTES = 32
_ORDER = 2**252 + 27742317777372353535851937790883648493
_TRIES_MAX = 4096  # One hash in sixteen is a point of the group.
_EVENT, _CHALLENGE, _RANDOM = b"busproof ring 1", b"busproof ring 2", b"busproof ring 3"


def is_key(key: bytes) -> bool:
    """Whether this is a point of prime order, written in the one right way."""
    return bool(sodium.crypto_core_ed25519_is_valid_point(key))


def signature_bytes(keys: int) -> int:
    return (2 + keys) * WORD_BYTES


def sign(
    message: bytes, event: bytes, ring: Sequence[bytes], key: SigningKey, fresh: bytes
) -> bytes:
    """`fresh` is 32 random bytes. Raises ValueError if the key is not in the ring."""
    own, base = ring.index(bytes(key.verify_key)), _point_of(event)
    halves = bytes(key) + bytes(key.verify_key)
    secret = _reduced(sodium.crypto_sign_ed25519_sk_to_curve25519(halves) + bytes(WORD_BYTES))
    link = sodium.crypto_scalarmult_ed25519_noclamp(secret, base)
    context = _context(message, base, link, ring)
    # The secret and the message go in too, so that a poor source of randomness gives nothing away.
    seed = _RANDOM + secret + context + fresh
    responses = [_reduced(sha512(seed + bytes([at])).digest()) for at in range(len(ring))]
    mask = responses[own]
    commitments = sodium.crypto_scalarmult_ed25519_base_noclamp(mask)
    commitments += sodium.crypto_scalarmult_ed25519_noclamp(mask, base)
    challenges = {(own + 1) % len(ring): _reduced(sha512(context + commitments).digest())}
    for step in range(1, len(ring)):
        at = (own + step) % len(ring)
        following = _next(context, base, link, ring[at], challenges[at], responses[at])
        challenges[(at + 1) % len(ring)] = following
    answer = sodium.crypto_core_ed25519_scalar_mul(challenges[own], secret)
    responses[own] = sodium.crypto_core_ed25519_scalar_sub(mask, answer)
    return link + challenges[0] + b"".join(responses)


def is_signed(message: bytes, event: bytes, ring: Sequence[bytes], signature: bytes) -> bool:
    if not ring or len(signature) != signature_bytes(len(ring)):
        return False
    starts = range(0, len(signature), WORD_BYTES)
    link, first, *responses = (signature[at : at + WORD_BYTES] for at in starts)
    # A link with a part of small order would give one signer eight voices.
    if not is_key(link) or any(int.from_bytes(s, "little") >= _ORDER for s in (first, *responses)):
        return False
    base, challenge = _point_of(event), first
    context = _context(message, base, link, ring)
    try:
        for key, response in zip(ring, responses, strict=True):
            challenge = _next(context, base, link, key, challenge, response)
    except CryptoError:  # A scalar of 0.
        return False
    return challenge == first


def _next(
    context: bytes, base: bytes, link: bytes, key: bytes, challenge: bytes, response: bytes
) -> bytes:
    """The hash of response * G + challenge * key, and of response * base + challenge * link."""
    times, add = sodium.crypto_scalarmult_ed25519_noclamp, sodium.crypto_core_ed25519_add
    left = add(sodium.crypto_scalarmult_ed25519_base_noclamp(response), times(challenge, key))
    right = add(times(response, base), times(challenge, link))
    return _reduced(sha512(context + left + right).digest())


def _context(message: bytes, base: bytes, link: bytes, ring: Sequence[bytes]) -> bytes:
    return sha512(_CHALLENGE + bytes([len(ring)]) + b"".join(ring) + base + link + message).digest()


def _point_of(event: bytes) -> bytes:
    """By trying and counting on, as PyNaCl 1.5 has no hash to the curve. The event is public."""
    for count in range(_TRIES_MAX):
        point = sha512(_EVENT + count.to_bytes(2, "little") + event).digest()[:WORD_BYTES]
        if is_key(point):
            return point
    raise ValueError("the event has no point")


def _reduced(wide: bytes) -> bytes:
    return bytes(sodium.crypto_core_ed25519_scalar_reduce(wide))
