"""Faults in an operator's data that would each draw many fines: when they began and ended."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from busproof.wire.replies import FeedFault

Kind = Literal["clock", "outage"]
_BRIDGED_S = 600  # A fault that is back so soon never ended.
_UNREAD_S_MAX = 5400  # With no sign either way for so long, the buses have gone home.
_KEPT_MAX = 64  # For each operator; the oldest are forgotten.


class Sign(NamedTuple):
    """What one look at a fleet showed. A fault is recognised at 100% of `proof_percent`."""

    start: int
    end: int
    proof_percent: int
    offset_s: int = 0


@dataclass
class _Spell:
    """Sign after sign. It is dated from the first, when too few buses were out to prove it."""

    start: int
    end: int
    offset_s: int
    proof_percent: int = 0

    @property
    def is_proven(self) -> bool:
        return self.proof_percent >= 100


class FeedFaults:
    def __init__(self) -> None:
        self._open: dict[tuple[str, Kind], _Spell] = {}
        self._past: dict[str, deque[FeedFault]] = {}
        self._ended: list[FeedFault] = []

    def __iter__(self) -> Iterator[FeedFault]:
        """All that are kept, in order of their start."""
        operators = dict.fromkeys([*self._past, *(operator for operator, _ in self._open)])
        faults = [fault for operator in operators for fault in self.of(operator)]
        return iter(sorted(faults, key=lambda fault: fault.start))

    def of(self, operator: str | None) -> list[FeedFault]:
        """With any that is not over, as far as it has got."""
        kinds: tuple[Kind, ...] = "clock", "outage"
        going_on = [self._describe(operator or "", kind) for kind in kinds]
        return [*self._past.get(operator or "", ()), *filter(None, going_on)]

    def is_clock_off(self, operator: str | None, start: int, end: int, delay_s: int) -> bool:
        """During a run. Before the fault is proven, only a run that is as far off is in doubt."""
        spans = [(f.start, f.end) for f in self.of(operator) if f.kind == "clock"]
        spell = self._open.get((operator or "", "clock"))
        if spell and 2 * abs(delay_s) > abs(spell.offset_s):
            spans.append((spell.start, spell.end))
        return any(first < end and start < last for first, last in spans)

    def suspects(self, kind: Kind) -> list[str]:
        return [operator for operator, each in self._open if each == kind]

    def note(self, operator: str, kind: Kind, sign: Sign) -> bool:
        """True for the one sign at which a fault is recognised."""
        spell = self._open.get((operator, kind))
        if spell and spell.offset_s != sign.offset_s:
            self._close(operator, kind)
        spell = self._open.setdefault((operator, kind), _Spell(sign.start, sign.end, sign.offset_s))
        was_proven = spell.is_proven
        spell.end = sign.end
        spell.proof_percent = min(spell.proof_percent + sign.proof_percent, 100)
        return spell.is_proven and not was_proven

    def note_sound(self, operator: str, kind: Kind, time: int) -> None:
        spell = self._open.get((operator, kind))
        if spell and (time - spell.end > _BRIDGED_S or not spell.is_proven):
            self._close(operator, kind)

    def take_ended(self, time: int) -> list[FeedFault]:
        """The faults that have ended since this was last asked."""
        for key, spell in list(self._open.items()):
            if time - spell.end > _UNREAD_S_MAX:
                self._close(*key)
        ended, self._ended = self._ended, []
        return ended

    def _close(self, operator: str, kind: Kind) -> None:
        if fault := self._describe(operator, kind):
            self._past.setdefault(operator, deque(maxlen=_KEPT_MAX)).append(fault)
            self._ended.append(fault)
        del self._open[operator, kind]

    def _describe(self, operator: str, kind: Kind) -> FeedFault | None:
        spell = self._open.get((operator, kind))
        if spell is None or not spell.is_proven:
            return None
        return FeedFault(operator, kind, spell.start, spell.end, spell.offset_s)
