"""The period in which one timetable is judged, and what its checks may look up."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.city.network import Network
from busproof.city.registry import NO_OPERATOR, Registry
from busproof.city.rulebook import Rulebook
from busproof.epochs.clock import Clock
from busproof.tracking.faults import FeedFaults
from busproof.tracking.stops import Stops
from busproof.wire.rules import Rules

FOREVER = 1 << 40
_CACHED_MAX = 2048  # Timings. As columns, each takes about a kilobyte.


def _times(network: Network, position: int) -> tuple[NDArray[np.int32], Flags]:
    timing = network.timing(position)
    kinds = np.zeros((2, len(timing.arrival_s)), np.bool_)
    kinds[0, timing.timepoints] = kinds[1, list(timing.set_down_only)] = True
    return np.array((timing.arrival_s, timing.departure_s), np.int32), kinds


def _line_operators(network: Network, registry: Registry, _enrolments: int) -> Ints:
    positions = {name: position for position, name in enumerate(registry.operator_ids)}
    names = (registry.operator_of_line(entry.id, entry.agency) for entry in network.lines)
    return ints([positions.get(name or "", NO_OPERATOR) for name in names])


@dataclass
class Watch:
    """`follows_another` says that trips before `since` may have been judged already."""

    network: Network
    stops: Stops
    registry: Registry
    rulebook: Rulebook
    clock: Clock
    faults: FeedFaults
    since: int
    follows_another: bool
    until: int = FOREVER

    @cached_property
    def times(self) -> Callable[[int], tuple[NDArray[np.int32], Flags]]:
        """Of a timing, in rows: arrivals and departures; timepoints and where nobody boards."""
        return lru_cache(_CACHED_MAX)(partial(_times, self.network))

    def rules_at(self, time: int) -> Rules:
        return self.rulebook.at(time).rules

    def operator_of(self, line: int) -> str | None:
        entry = self.network.lines[line]
        return self.registry.operator_of_line(entry.id, entry.agency)

    def line_operators(self) -> Ints:
        """By line, its operator's position in the registry, or NO_OPERATOR."""
        return self._line_operators(self.registry.enrolments).copy()

    @cached_property
    def _line_operators(self) -> Callable[[int], Ints]:
        return lru_cache(1)(partial(_line_operators, self.network, self.registry))

    def inherited(self, trip_start: int) -> bool:
        return self.follows_another and trip_start < self.since

    def watched(self, start: int, end: int, line: int | None = None) -> Flags:
        """For each minute of the span: whether a bus on the road would have been seen.

        Given a line, the faults in its operator's feed count too. A wrong clock also leaves unseen
        the time by which it is off.
        """
        alive = self.clock.alive(start, end)
        minute_start = (np.arange(len(alive)) + start // 60) * 60
        for fault in () if line is None else self.faults.of(self.operator_of(line)):
            off_s = abs(fault.offset_s)
            alive &= (minute_start + 60 <= fault.start - off_s) | (
                minute_start >= fault.end + off_s
            )
        return alive & (minute_start >= self.since) & (minute_start < self.until)

    @property
    def has_ended(self) -> bool:
        return self.until != FOREVER
