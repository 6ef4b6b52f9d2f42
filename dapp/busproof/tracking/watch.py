"""The period in which one timetable is judged, and what its checks may look up."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags
from busproof.city.network import Network
from busproof.city.registry import Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.clock import Clock
from busproof.wire.rules import Rules

FOREVER = 1 << 40


@dataclass
class Watch:
    """`follows_another` says that trips before `since` may have been judged already."""

    network: Network
    registry: Registry
    rulebook: Rulebook
    clock: Clock
    since: int
    follows_another: bool
    until: int = FOREVER

    def rules_at(self, time: int) -> Rules:
        return self.rulebook.at(time).rules

    def operator_of(self, line: int) -> str | None:
        entry = self.network.lines[line]
        return self.registry.operator_of_line(entry.id, entry.agency)

    def inherited(self, trip_start: int) -> bool:
        return self.follows_another and trip_start < self.since

    def watched(self, start: int, end: int) -> Flags:
        """For each minute of the span: whether a bus on the road would have been seen."""
        alive = self.clock.alive(start, end)
        minute_start = (np.arange(len(alive)) + start // 60) * 60
        return alive & (minute_start >= self.since) & (minute_start < self.until)

    @property
    def has_ended(self) -> bool:
        return self.until != FOREVER
