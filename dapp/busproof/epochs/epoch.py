"""What the checks are given, and what they give back."""

from collections import Counter
from dataclasses import dataclass, field

from busproof.arithmetic.columns import Flags
from busproof.city.registry import Registry
from busproof.wire.batch import Reports
from busproof.wire.notice_base import Notice
from busproof.wire.notices import AnyEvidence
from busproof.wire.rules import Rules
from busproof.wire.types import FineKind


@dataclass(frozen=True)
class Epoch:
    """One closed minute: at most one report for each device, and none from a revoked one.

    Sightings are as they were sent, so they may name the sender itself or an unknown number.
    """

    minute: int
    block_time: int  # Of the input that closes it.
    reports: Reports
    fix_sheltered: Flags  # The fix lies in a garage or terminal zone.
    rules: Rules
    registry: Registry


@dataclass(frozen=True)
class Finding:
    """A breach that the ledger turns into a fine, unless it is waived or has no amount.

    It names a vehicle by its device number, or else an operator. `places` are the positions, as
    (lat_e5, lon_e5), by which a waiver's area can cover it. It was judged by the rules in force
    at `rules_time`.
    """

    kind: FineKind
    start: int
    end: int
    evidence: AnyEvidence
    rules_time: int
    device: int = 0
    operator: str | None = None
    line: str | None = None
    trip: str | None = None
    service_date: str | None = None
    timetable_version: int | None = None
    places: tuple[tuple[int, int], ...] = ()


@dataclass
class Judgement:
    """What the checks add to while they judge an epoch."""

    findings: list[Finding] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    not_assessed: Counter[str] = field(default_factory=Counter)


@dataclass
class Budget:
    """The work that an input may still do. A unit is about the cost of judging one report."""

    left: int

    def spend(self, units: int) -> None:
        self.left -= units
