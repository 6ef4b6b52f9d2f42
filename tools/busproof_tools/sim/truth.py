"""What the script made the offenders do."""

from collections import deque

from msgspec import Struct

from busproof.wire.notices import Fine
from busproof.wire.types import FineKind

_OFFENCES_MAX = 200_000  # An endless run forgets the oldest.
# A liar's trip may not count as run, and a teleported bus is also off its route and its times.
_LOST_SERVICE: tuple[FineKind, ...] = ("missed_trip", "headway_gap", "service_shortfall")
_FOLLOWS: dict[FineKind, tuple[FineKind, ...]] = {
    "false_position": _LOST_SERVICE,
    "impossible_move": ("off_route", "late", "early", *_LOST_SERVICE),
    "missed_trip": _LOST_SERVICE,
    "headway_gap": _LOST_SERVICE,
    "service_shortfall": _LOST_SERVICE,
}
_SLACK_S = 180


class Offence(Struct, frozen=True):
    """One trip that was run wrongly, or not at all. The span is that of the trip as driven."""

    kind: FineKind
    operator: str
    vehicle: str
    line: str
    trip: str
    start: int
    end: int


class Truth:
    def __init__(self) -> None:
        self._staged: deque[Offence] = deque(maxlen=_OFFENCES_MAX)
        self.until = 0  # The end of the last minute that was simulated.

    def add(self, offence: Offence) -> None:
        self._staged.append(offence)

    @property
    def offences(self) -> list[Offence]:
        """Those whose trip has begun."""
        return [offence for offence in self._staged if offence.start < self.until]

    def explains(self, fine: Fine) -> bool:
        """Whether an offence accounts for the fine. One that none explains is a wrong fine."""
        return any(_explains(offence, fine) for offence in self.offences)


def _explains(offence: Offence, fine: Fine) -> bool:
    if fine.kind not in (offence.kind, *_FOLLOWS.get(offence.kind, ())):
        return False
    if fine.start > offence.end + _SLACK_S or fine.end < offence.start - _SLACK_S:
        return False
    if fine.kind == "missed_trip":
        return (fine.line, fine.trip) == (offence.line, offence.trip)
    return fine.line == offence.line if fine.vehicle is None else fine.vehicle == offence.vehicle
