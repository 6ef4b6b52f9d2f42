"""What the ledger publishes about a fine after it was issued."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from busproof.wire.admin import Waive
from busproof.wire.notice_base import Notice

FineStatus = Literal["open", "appealed", "final", "cancelled"]
Cause = Literal["appealed", "upheld", "cancelled", "unanswered", "not_appealed", "waived"]


class StatusChange(Struct, frozen=True):
    """`time` is when the change took effect, which for a lapsed deadline is that deadline.

    `reason` is the appeal's or the ruling's; for the cause `waived` it is the waiver's id.
    `deadline` is the last second for a ruling.

    An appeal of part of a statement gives `fine` a new id, with `part_of` the statement's, its
    `subject`, and the `amount_cents` that move from the statement to it. A ruling that upholds
    less than the whole has the `amount_cents` that are final. No change ever raises an amount.
    """

    fine: str
    status: FineStatus
    cause: Cause
    time: int
    reason: str = ""
    deadline: int | None = None
    part_of: str | UnsetType = UNSET
    subject: str | UnsetType = UNSET
    amount_cents: int | UnsetType = UNSET


class StatusNotice(Notice, frozen=True, tag="fine_status"):
    changes: list[StatusChange]


class WaiverNotice(Notice, frozen=True, tag="waiver"):
    """An earlier waiver with the same id ends at the block time of this notice."""

    waiver: Waive
