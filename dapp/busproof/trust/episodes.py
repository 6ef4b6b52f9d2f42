"""One lie is fined once, however long it lasts and whichever proof finds it."""

from busproof.arithmetic.columns import Flags, Ints
from busproof.arithmetic.tables import ByDevice
from busproof.epochs.epoch import Epoch, Finding
from busproof.wire.position_notices import FalsePosition, ImpossibleMove

_QUIET_S = 1800
_CLEAN_MINUTES = 5


class Episodes(ByDevice):
    """An episode ends after some confirmed minutes, or half an hour without a rejected one."""

    _until: Ints
    _clean_minutes: Ints

    def is_open(self, devices: Ints, time: int) -> Flags:
        return self._until[devices] > time

    def record(self, device: Ints, rejected: Flags, confirmed: Flags, time: int) -> None:
        clean = (self._clean_minutes[device] + confirmed) * ~rejected
        self._clean_minutes[device] = clean
        self._until[device[clean >= _CLEAN_MINUTES]] = 0
        self._until[device[rejected]] = time + _QUIET_S


def finding(
    device: int, start: int, end: int, evidence: FalsePosition | ImpossibleMove, epoch: Epoch
) -> Finding:
    if isinstance(evidence, FalsePosition):
        places = (evidence.claim[1:],)
        return Finding(
            "false_position", start, end, evidence, epoch.minute * 60, device, places=places
        )
    ends = evidence.origin[1:], evidence.target[1:]
    return Finding("impossible_move", start, end, evidence, epoch.minute * 60, device, places=ends)
