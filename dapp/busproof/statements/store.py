"""The drives that wait for their service day to be summed, at four bytes each.

A large city makes three million a day, and they are kept until its late reports are in.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from busproof.arithmetic.columns import Ints, clamp, first_of_each, ints, paired
from busproof.arithmetic.tables import Rows
from busproof.tracking.drives import Drives

LIVE, REPORTED_LATE, REJECTED, UNHEARD = range(4)  # The first two prove service.
DRIVES_MAX = 24_000_000  # 96 MB.
_STEP_S = 3  # Times are rounded to this, in the operator's favour.
_DAY_S = 86_400  # Times are kept from the start of their UTC day.
_LINK_BITS, _TIME_BITS, _SPREAD_BITS, _STANDING_BITS = 7, 15, 8, 2
_NO_SPREAD = (1 << _SPREAD_BITS) // 2
_GROUP_BITS = 20


@dataclass(frozen=True)
class Stored(Rows):
    link: Ints
    left_after: Ints
    left_by: Ints
    standing: Ints


def shelf_of(operator: int, link: int) -> int:
    """An operator's drives on neighbouring links are kept together, on one shelf."""
    return operator << _GROUP_BITS | link >> _LINK_BITS


class Store:
    def __init__(self) -> None:
        self._days: dict[int, dict[int, bytearray]] = {}  # By UTC day, then by shelf.

    def __len__(self) -> int:
        return sum(len(shelf) for shelves in self._days.values() for shelf in shelves.values()) // 4

    def add(self, drives: Drives, operator: Ints, standing: Ints) -> None:
        self.put(operator, Stored(drives.link, drives.left_after, drives.left_by, standing))

    def put(self, operator: Ints, drives: Stored) -> None:
        day, second = np.divmod(drives.left_by, _DAY_S)
        step = second // _STEP_S
        spread = -((day * _DAY_S - drives.left_after) // _STEP_S) - step + _NO_SPREAD
        code = paired(drives.link % (1 << _LINK_BITS), step, _TIME_BITS)
        code = paired(code, clamp(spread, 0, (1 << _SPREAD_BITS) - 1), _SPREAD_BITS)
        code = paired(code, drives.standing, _STANDING_BITS)
        key = paired(day, paired(operator, drives.link >> _LINK_BITS, _GROUP_BITS), 32)
        order = np.argsort(key, kind="stable")
        packed, key = code[order].astype("<u4").tobytes(), key[order]
        starts = np.flatnonzero(first_of_each(key)).tolist()
        for first, end in pairwise([*starts, len(key)]):
            number, shelf = divmod(int(key[first]), 1 << 32)
            shelves = self._days.setdefault(number, {})
            shelves.setdefault(shelf, bytearray()).extend(packed[first * 4 : end * 4])

    def take(self, shelf: int, until: int) -> Stored:
        """Remove the shelf's drives up to the end of that time's UTC day; by link, then by time."""
        days = sorted(day for day in self._days if day * _DAY_S <= until)
        parts = [np.frombuffer(self._days[day].pop(shelf, b""), "<u4") for day in days]
        start = ints(days).repeat(ints([len(part) for part in parts])) * _DAY_S
        code, standing = np.divmod(np.concatenate([ints([]), *parts]), 1 << _STANDING_BITS)
        code, spread = np.divmod(code, 1 << _SPREAD_BITS)
        link, step = np.divmod(code, 1 << _TIME_BITS)
        link += shelf % (1 << _GROUP_BITS) << _LINK_BITS
        left_by = start + step * _STEP_S
        drives = Stored(link, left_by + (spread - _NO_SPREAD) * _STEP_S, left_by, standing)
        return drives.take(np.lexsort((standing, left_by, left_by + drives.left_after, link)))

    def forget_before(self, time: int) -> None:
        for day in [day for day in self._days if (day + 1) * _DAY_S <= time]:
            del self._days[day]
