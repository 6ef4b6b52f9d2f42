"""Late reports: a batch that missed its minute. It may prove service, and nothing else.

Only the kind byte differs, and no signature covers that, so a stored report needs no new one.
"""

from msgspec import UNSET

from busproof.wire.envelope import Kind, prefix
from busproof.wire.rules import Rules

_LATE_OF = {
    prefix(Kind.SIGNED_BATCH): prefix(Kind.LATE_SIGNED_BATCH),
    prefix(Kind.VOUCHED_BATCH): prefix(Kind.LATE_VOUCHED_BATCH),
    prefix(Kind.SIGNED_SEALED_BATCH): prefix(Kind.LATE_SIGNED_SEALED_BATCH),
}


def as_late(payload: bytes) -> bytes:
    return _LATE_OF.get(payload[:2], payload[:2]) + payload[2:]


def is_late(payload: bytes) -> bool:
    return payload[:2] in _LATE_OF.values()


def late_days(rules: Rules) -> int:
    return 0 if rules.contract is UNSET else rules.contract.late_report_days


def late_deadline(rules: Rules, minute: int) -> int:
    """The first block time that is too late even for a late report, under that minute's rules."""
    return minute * 60 + 60 + late_days(rules) * 86_400 + 1
