"""What moves from an application to its successor, in a form that outlasts every release.

A checkpoint is one program's memory. These are the few facts that cannot be sent again as ordinary
commands: what is owed, and the sums of the statements in progress.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from busproof.wire.contract_rules import Contract
from busproof.wire.notice_base import Notice
from busproof.wire.statement_notices import Figures
from busproof.wire.types import FineKind, Id, LatE5, LonE5, Strict, UnixTime

# No key gives this address, so an application whose city it is can never be changed again.
SEALED = "0x000000000000000000000000000000000000dead"
ANNOUNCEMENT_ID = "busproof-upgrade"  # Of the waiver that announces an upgrade.
PLACES_MAX = 24

_Sum = Annotated[int, Meta(ge=0, le=1 << 62)]
_Hex16 = Annotated[str, Meta(pattern="^[0-9a-f]{16}$", max_length=16)]
_Date = Annotated[str, Meta(pattern="^[0-9]{4}-[0-9]{2}-[0-9]{2}$", max_length=10)]


class Charge(Strict, frozen=True, array_like=True):
    """A fine, a statement or a part of one, that is neither cancelled nor settled.

    `time` is the last second to appeal or to rule or, once it is final, when it became so.
    """

    id: _Hex16
    status: Literal["open", "appealed", "final"]
    time: UnixTime
    issued: UnixTime
    ruling_deadline_s: Annotated[int, Meta(ge=60, le=90 * 86_400)]
    operator: Id
    currency: Annotated[str, Meta(pattern="^[A-Z]{3}$", max_length=3)]
    amount_cents: _Sum
    kind: FineKind | Literal["statement"]
    line: Id | None
    start: UnixTime
    end: UnixTime
    places: Annotated[tuple[tuple[LatE5, LonE5], ...], Meta(max_length=PLACES_MAX)] = ()
    parts: _Sum = 0


class OpenPeriod(Strict, frozen=True):
    """An operator's statement in progress. `unpunctual_m` pairs a credit with its distance."""

    id: _Hex16
    operator: Id
    first_date: _Date
    last_date: _Date
    rules_version: _Sum
    contract: Contract
    start: _Sum
    end: _Sum
    figures: Figures
    earned_mm: _Sum
    earned_late_mm: _Sum
    unpunctual_m: Annotated[tuple[tuple[_Sum, _Sum], ...], Meta(max_length=1001)]
    due_minutes: _Sum
    covered_minutes: _Sum


class RetiredNotice(Notice, frozen=True, tag="retired"):
    """Every service day is summed, and these periods are left to the successor."""

    periods: list[OpenPeriod]


class CarriedNotice(Notice, frozen=True, tag="carried"):
    """What the predecessor left open, with the deadlines that hold from now on."""

    charges: list[Charge]
    periods: list[OpenPeriod]


class Move(Struct):
    """`since` is the announced time. Nothing is judged here before `opened`."""

    predecessor: str
    since: int
    opened: int | None = None


class OpenedNotice(Notice, frozen=True, tag="opened"):
    move: Move
