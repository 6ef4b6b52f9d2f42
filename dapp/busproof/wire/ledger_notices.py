"""What the ledger publishes about a fine after it was issued."""

from typing import Literal

from msgspec import Struct

from busproof.wire.admin import Waive
from busproof.wire.notice_base import Notice

FineStatus = Literal["open", "appealed", "final", "cancelled"]
Cause = Literal["appealed", "upheld", "cancelled", "unanswered", "not_appealed"]


class StatusChange(Struct, frozen=True):
    fine: str
    status: FineStatus
    cause: Cause
    time: int
    reason: str = ""
    deadline: int | None = None


class StatusNotice(Notice, frozen=True, tag="fine_status"):
    changes: list[StatusChange]


class WaiverNotice(Notice, frozen=True, tag="waiver"):
    waiver: Waive
