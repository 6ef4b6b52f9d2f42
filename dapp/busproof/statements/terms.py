"""A timetable's term under a contract, and its service days that wait to be summed."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from busproof.arithmetic.columns import Ints
from busproof.statements.day import DaySum
from busproof.statements.evidence import HELD_S, Evidence
from busproof.statements.plan import (
    Departures,
    Plan,
    Watched,
)
from busproof.tracking.watch import FOREVER, Watch
from busproof.wire.contract_rules import Contract
from busproof.wire.notices import RulesNotice

DAY_S = 86_400  # Of late reports, and of the calendar.
MARGIN_S = 3600  # Around a day's trips, in which drives can still be theirs.
_LOADED_PERCENT = 400  # Of a timetable's stored bytes: allowed for its columns and its streets.


@dataclass
class Day:
    """A service day that has begun. `lines` are left to publish once `sum` is done."""

    date: str
    rules: RulesNotice
    contract: Contract
    departures: Departures
    end: int  # When its last trip is due to end.
    next_start: int
    line_operator: Ints  # NO_OPERATOR also for a line that changed hands during the day.
    has_ended: bool = False
    plans_bytes: int = 0
    sum: DaySum | None = None
    lines: deque[tuple[int, list[Plan]]] | None = None


@dataclass
class ContractTerm:
    """The time for which one timetable, and some contract, are in force."""

    watch: Watch
    evidence: Evidence
    contract: Contract  # The latest, which says what proves a drive.
    since: int
    until: int = FOREVER
    next_day: int = 0
    days: deque[Day] = field(default_factory=deque)

    @property
    def size_bytes(self) -> int:
        days = sum(24 * len(day.departures) + day.plans_bytes for day in self.days)
        loaded = self.watch.network.stored_bytes * _LOADED_PERCENT // 100
        return loaded + self.evidence.size_bytes + days

    def watched(self, day: Day) -> Watched:
        contract, first = day.contract, int(day.departures.start.min()) - MARGIN_S
        ticked = self.watch.clock.alive(first, day.end + 2 * MARGIN_S)
        start = (np.arange(len(ticked)) + first // 60) * 60
        watched = start + 60 > max(self.since, self.evidence.unread_until, contract.start)
        watched &= start < self.until
        watched &= ~self.watch.clock.disowned(first, day.end + 2 * MARGIN_S)
        return Watched(first // 60, watched & (ticked | (not contract.excuse_unticked)))

    def needed_from(self, time: int) -> int:
        first = self.days[0].next_start - DAY_S if self.days else time
        return min(first, time) - MARGIN_S - HELD_S
