"""An episode is one lie, however long it lasts and whichever rule finds it."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints
from busproof.arithmetic.tables import ByDevice

_QUIET_S = 1800  # About a trip: a liar that meets no witness for a while has not stopped.
_CLEAN_MINUTES = 5  # A liar is confirmed now and then, where its story crosses the truth.


class Episodes(ByDevice):
    """An episode ends after some confirmed minutes, or half an hour without a rejected one."""

    _until: Ints
    _clean_minutes: Ints

    def is_open(self, devices: Ints, time: int) -> Flags:
        return self._until[devices] > time

    def open(self, devices: Ints, time: int) -> None:
        self._until[devices], self._clean_minutes[devices] = time + _QUIET_S, 0

    def record(self, device: Ints, rejected: Flags, confirmed: Flags, time: int) -> None:
        clean = np.where(rejected, 0, self._clean_minutes[device] + confirmed)
        self._clean_minutes[device] = clean
        self._until[device[clean >= _CLEAN_MINUTES]] = 0
        self._until[device[rejected]] = time + _QUIET_S
