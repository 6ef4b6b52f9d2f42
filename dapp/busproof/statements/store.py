"""The drives that wait for their service day to be summed, at little over three bytes each.

A large city makes some millions a day, and they are kept until its late reports are in.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from busproof.arithmetic.columns import Ints, blocks, clamp, first_of_each, ints, paired
from busproof.arithmetic.tables import Rows
from busproof.tracking.drives import Drives

LIVE, REPORTED_LATE, REJECTED, UNHEARD = range(4)  # The first two prove service.
STORE_BYTES_MAX = 96_000_000  # Some 30 million drives.
_STEP_S = 3  # Times are rounded to this, in the operator's favour.
_DAY_S = 86_400  # Times are kept from the start of their UTC day.
# A shelf is a row of entries. A drive's has its link, the low bits of its step, and its spread.
# Before drives that agree in the rest stands a heading: the top bit, those high bits, the standing.
_ENTRY_BYTES = 3
_HEADING_MIN = 1 << 8 * _ENTRY_BYTES - 1  # Every drive's entry is lower.
_LINK_BITS, _LOW_BITS, _SPREAD_BITS, _STANDING_BITS, _HIGH_BITS = 7, 8, 8, 2, 7
_HEADING_BITS = _HIGH_BITS + _STANDING_BITS
_NO_SPREAD = (1 << _SPREAD_BITS) // 2
_GROUP_BITS = 20
_DRIVES_PER_PASS = 8192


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

    @property
    def size_bytes(self) -> int:
        return sum(len(shelf) for shelves in self._days.values() for shelf in shelves.values())

    def has_room(self, drives: int) -> bool:
        """Even if each needs a heading."""
        return self.size_bytes + 2 * _ENTRY_BYTES * drives <= STORE_BYTES_MAX

    def add(self, drives: Drives, operator: Ints, standing: Ints) -> None:
        self.put(operator, Stored(drives.link, drives.left_after, drives.left_by, standing))

    def put(self, operator: Ints, drives: Stored) -> None:
        key, entry = np.zeros(len(drives), np.int64), np.zeros(len(drives), "<u4")
        for rows in blocks(len(drives), _DRIVES_PER_PASS):
            part = Stored(*(column[rows] for column in vars(drives).values()))
            key[rows], entry[rows] = _packed(operator[rows], part)
        order = np.argsort(key, kind="stable")
        headed = first_of_each(key[order]).nonzero()[0]
        key, heading = np.divmod(key[order[headed]], 1 << _HEADING_BITS)
        entries = np.insert(entry[order], headed, heading | _HEADING_MIN)
        packed = entries.view(np.uint8).reshape(-1, 4)[:, :_ENTRY_BYTES].tobytes()
        first = first_of_each(key).nonzero()[0]
        bounds = [*((headed[first] + first) * _ENTRY_BYTES).tolist(), len(packed)]
        for own, (start, end) in zip(key[first].tolist(), pairwise(bounds), strict=True):
            number, shelf = divmod(own, 1 << 32)
            shelves = self._days.setdefault(number, {})
            shelves.setdefault(shelf, bytearray()).extend(packed[start:end])

    def take(self, shelf: int, until: int) -> Stored:
        """Remove the shelf's drives up to the end of that time's UTC day; by link, then by time."""
        days = sorted(day for day in self._days if day * _DAY_S <= until)
        parts = [self._days[day].pop(shelf, b"") for day in days]
        start = ints(days).repeat(ints([len(part) // _ENTRY_BYTES for part in parts])) * _DAY_S
        octets = ints(np.frombuffer(b"".join(parts), np.uint8))
        entry = octets[::3] | octets[1::3] << 8 | octets[2::3] << 16
        is_heading = entry >= _HEADING_MIN
        heading = entry[is_heading][is_heading.cumsum()[~is_heading] - 1] - _HEADING_MIN
        high, standing = np.divmod(heading, 1 << _STANDING_BITS)
        entry, spread = np.divmod(entry[~is_heading], 1 << _SPREAD_BITS)
        link, low = np.divmod(entry, 1 << _LOW_BITS)
        link += shelf % (1 << _GROUP_BITS) << _LINK_BITS
        left_by = start[~is_heading] + paired(high, low, _LOW_BITS) * _STEP_S
        drives = Stored(link, left_by + (spread - _NO_SPREAD) * _STEP_S, left_by, standing)
        return drives.take(np.lexsort((standing, left_by, left_by + drives.left_after, link)))

    def forget_before(self, time: int) -> None:
        for day in [day for day in self._days if (day + 1) * _DAY_S <= time]:
            del self._days[day]


def _packed(operator: Ints, drives: Stored) -> tuple[Ints, Ints]:
    """For each drive: its day, shelf and heading as one key; and its entry."""
    day, second = np.divmod(drives.left_by, _DAY_S)
    step = second // _STEP_S
    spread = -((day * _DAY_S - drives.left_after) // _STEP_S) - step + _NO_SPREAD
    high, low = np.divmod(step, 1 << _LOW_BITS)
    entry = paired(drives.link % (1 << _LINK_BITS), low, _LOW_BITS)
    entry = paired(entry, clamp(spread, 0, (1 << _SPREAD_BITS) - 1), _SPREAD_BITS)
    key = paired(day, paired(operator, drives.link >> _LINK_BITS, _GROUP_BITS), 32)
    key = paired(key, paired(high, drives.standing, _STANDING_BITS), _HEADING_BITS)
    return key, entry
