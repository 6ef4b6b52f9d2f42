"""What the ledger publishes about a fine after it was issued."""

from typing import Literal

from msgspec import Struct

from busproof.wire.admin import Waive
from busproof.wire.notice_base import Notice

FineStatus = Literal["open", "appealed", "final", "cancelled"]
Cause = Literal["appealed", "upheld", "cancelled", "unanswered", "not_appealed", "waived"]


class StatusChange(Struct, frozen=True):
    """`time` is when the change took effect, which for a lapsed deadline is that deadline.

    `reason` is the appeal's or the ruling's; for the cause `waived` it is the waiver's id.
    `deadline` is the last second for a ruling.
    """

    fine: str
    status: FineStatus
    cause: Cause
    time: int
    reason: str = ""
    deadline: int | None = None


class StatusNotice(Notice, frozen=True, tag="fine_status"):
    changes: list[StatusChange]


class WaiverNotice(Notice, frozen=True, tag="waiver"):
    """An earlier waiver with the same id ends at the block time of this notice."""

    waiver: Waive
