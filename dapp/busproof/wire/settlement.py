"""The settlement notice: ten ABI words, which contracts/Escrow.sol decodes as a struct."""

import hashlib
from collections.abc import Iterable

from msgspec import Struct

SETTLEMENT_VERSION = 1
DAY_S = 86_400
NO_FINES = bytes(32)
_WORDS = 10
_WORD = 32
_TAG = b"busproof settlement".ljust(_WORD, b"\0")


class Settlement(Struct, frozen=True):
    """What one operator owes in one currency for one UTC day, counted from 1970-01-01.

    It covers the operator's fines in that currency whose change to `final` has a time in that
    day; `fines_digest` is `digest_of` their ids, in the order in which the changes were published.
    `pending_cents` is what later settlements may still ask for the fines issued so far. A day on
    which only that figure changed has a settlement of no fines.
    """

    operator_key: bytes
    address: str | None  # The operator's when the notice was made. Its bond pays first.
    day: int
    currency: str
    amount_cents: int
    fines: int
    fines_digest: bytes
    pending_cents: int


def operator_key(operator_id: str) -> bytes:
    return hashlib.sha256(operator_id.encode()).digest()


def digest_of(fine_ids: Iterable[str], earlier: bytes = NO_FINES) -> bytes:
    digest = earlier
    for fine_id in fine_ids:
        digest = hashlib.sha256(digest + fine_id.encode()).digest()
    return digest


def encode(settlement: Settlement) -> bytes:
    words = (
        _TAG,
        SETTLEMENT_VERSION,
        settlement.operator_key,
        int(settlement.address or "0", 16),
        settlement.day,
        settlement.currency.encode().ljust(_WORD, b"\0"),
        settlement.amount_cents,
        settlement.fines,
        settlement.fines_digest,
        settlement.pending_cents,
    )
    return b"".join(word if isinstance(word, bytes) else word.to_bytes(_WORD) for word in words)


def decode(payload: bytes) -> Settlement:
    """Raises ValueError for anything that `encode` would not have written."""
    words = [payload[at : at + _WORD] for at in range(0, _WORDS * _WORD, _WORD)]
    tag, version, operator, address, day, currency, amount, fines, digest, pending = words
    if tag != _TAG:
        raise ValueError("not a settlement notice")
    if int.from_bytes(version) > SETTLEMENT_VERSION:
        raise ValueError(f"settlement version {int.from_bytes(version)} needs a newer busproof")
    settlement = Settlement(
        operator_key=operator,
        address="0x" + address[-20:].hex() if any(address) else None,
        day=int.from_bytes(day[-8:]),
        currency=currency[:3].decode("ascii", "replace"),
        amount_cents=int.from_bytes(amount),
        fines=int.from_bytes(fines),
        fines_digest=digest,
        pending_cents=int.from_bytes(pending),
    )
    if encode(settlement) != payload:
        raise ValueError("a malformed settlement notice")
    return settlement
