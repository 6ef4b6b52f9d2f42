"""Where each vehicle was in the last hours, as far as that tells which trips it could have run."""

from collections import deque
from typing import NamedTuple

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, first_of_each, flags, ints, paired, spread

KEPT_MINUTES = 360  # Longer than a trip, with the time that it is waited for.
_STRAYS_MAX = 16  # On one line in one minute. It bounds the memory.
CROWD, _DEVICE_BITS = 0, 20  # Number 0 is nobody, and stands for too many strays to tell apart.
_SILENT, _UNEXPLAINED, _ELSEWHERE = range(3)


class Minutes(NamedTuple):
    """One vehicle, by minute."""

    elsewhere: Flags  # It stood still, was far away, out of service, or running another trip.
    unexplained: Flags  # It reported, and nothing shows it elsewhere.


class Suspect(NamedTuple):
    """A vehicle, and by minute whether it was loose on a line: under its name, or just near it."""

    device: int
    named: bool
    loose: Flags


class Whereabouts:
    def __init__(self) -> None:
        self._minute = 0
        self._ring = np.zeros((KEPT_MINUTES, 0), np.int8)  # By minute and device.
        self._loose: deque[tuple[int, np.ndarray[tuple[int], np.dtype[np.uint32]]]] = deque(
            maxlen=KEPT_MINUTES
        )
        # By device, and whether it named the trip: the minute at which it would have finished.
        self.busy_until: dict[tuple[int, bool], int] = {}

    def note(self, minute: int, device: Ints, elsewhere: Flags, stood_minutes: Ints) -> None:
        """`stood_minutes` are those before this one in which a vehicle had not moved either."""
        if (extra := int(device.max(initial=0)) + 1 - self._ring.shape[1]) > 0:
            self._ring = np.pad(self._ring, ((0, 0), (0, extra)))
        passed = np.arange(max(self._minute, minute - KEPT_MINUTES), minute) + 1
        self._ring[passed % KEPT_MINUTES], self._minute = _SILENT, minute
        self._ring[minute % KEPT_MINUTES, device] = np.where(elsewhere, _ELSEWHERE, _UNEXPLAINED)
        row, back = spread(stood_minutes)
        self._ring[(minute - 1 - back) % KEPT_MINUTES, device[row]] = _ELSEWHERE

    def note_loose(self, named: tuple[Ints, Ints], strays: tuple[Ints, Ints]) -> None:
        """Pairs (line, device) for the latest minute."""
        line, device = strays
        device = np.where(np.bincount(line)[line] > _STRAYS_MAX, CROWD, device)
        keys = (
            paired(2 * named[0], named[1], _DEVICE_BITS),
            paired(2 * line + 1, device, _DEVICE_BITS),
        )
        if len(key := np.sort(np.concatenate(keys))):
            self._loose.append((self._minute, key[first_of_each(key)].astype(np.uint32)))

    def explain(self, device: int, start: int, end: int) -> None:
        """The vehicle was on a run in this span, which answers for itself."""
        self._ring[self._kept(start // 60, end // 60 + 1) % KEPT_MINUTES, device] = _ELSEWHERE

    def minutes(self, device: int, first: int, end: int) -> Minutes:
        states = np.full(end - first, _SILENT)
        if device < self._ring.shape[1]:
            kept = self._kept(first, end)
            states[kept - first] = self._ring[kept % KEPT_MINUTES, device]
        return Minutes(flags(states == _ELSEWHERE), flags(states == _UNEXPLAINED))

    def suspects(self, line: int, first: int, end: int) -> list[Suspect]:
        """The vehicles that were loose on the line in these minutes; those that named it first."""
        bounds = paired(ints([2 * line, 2 * line + 2]), ints(0), _DEVICE_BITS).astype(np.uint32)
        found: dict[int, list[int]] = {}
        for minute, keys in self._loose:
            if first <= minute < end:
                for key in keys[slice(*keys.searchsorted(bounds))].tolist():
                    found.setdefault(key, []).append(minute - first)
        suspects = []
        for key, minutes in sorted(found.items()):
            loose = np.zeros(end - first, np.bool_)
            loose[minutes] = True
            kind, device = divmod(key, 1 << _DEVICE_BITS)
            suspects.append(Suspect(device, kind % 2 == 0, loose))
        return suspects

    def _kept(self, first: int, end: int) -> Ints:
        return np.arange(max(first, self._minute - KEPT_MINUTES + 1), min(end, self._minute + 1))
