"""Which sightings rest on beacons that the device heard really sent.

A device that reports a minute in format 2 tags each of that minute's beacons. A sighting of it

- with the right tag counts;
- with a wrong tag, or whose key never came, is struck out: the device was not heard;
- by a witness that reports no tags keeps its place with an empty mask. It shows that the witness
  was not silent about the device, and nothing of where the device was.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from busproof.arithmetic.columns import Ints, ints
from busproof.wire.batch import Reports, numbers_at
from busproof.wire.reports import FIXES_MAX, HEARD_MAX
from busproof.wire.seals import TAG_BYTES, beacon_tags

UNTAGGED = -1
_UNSEALED, _KEYLESS = -2, -1
_NO_FIX = -1


class Beacons:
    """The tags of one minute. `keys` has each device in format 2, and None for a missing key."""

    def __init__(self, deployment: bytes, minute: int, keys: Mapping[int, bytes | None]) -> None:
        self._start = minute * 60
        # By device, its place in `_tags`. The last entry stands for all higher numbers.
        self._row = np.full(max(keys, default=0) + 2, _UNSEALED)
        self._row[ints(list(keys))] = _KEYLESS
        known = {device: key for device, key in keys.items() if key}
        self._row[ints(list(known))] = np.arange(len(known))
        self._tags = bytearray()
        for device, key in known.items():
            self._tags += beacon_tags(deployment, minute, device, key)

    def tag(self, device: int, time: int) -> int | None:
        """What the device's beacon carried in this second, if that is known."""
        row, second = self._row.take(ints([device]), mode="clip"), time - self._start
        return int(self._at(row, ints([second]))[0]) if row[0] >= 0 and 0 <= second < 60 else None

    def is_genuine(self, device: int, time: int, tag: int) -> bool:
        return self.tag(device, time) == tag

    def sift(self, reports: Reports, tags: Ints) -> Reports:
        """The reports with only the sightings that stand. `tags` has one for each sighting."""
        row = self._row.take(reports.heard_device, mode="clip")
        unchecked = (row != _UNSEALED) & (tags == UNTAGGED)
        genuine = (row >= 0) & (tags == self._expected(reports, row))
        kept = (row == _UNSEALED) | unchecked | genuine
        reports = replace(reports, heard_mask=np.where(unchecked, 0, reports.heard_mask))
        if kept.all():
            return reports
        struck = np.bincount(reports.heard_report[~kept], minlength=len(reports))
        was_cut_short = reports.heard_count == HEARD_MAX
        return replace(
            reports,
            heard_count=np.where(was_cut_short, HEARD_MAX, reports.heard_count - struck),
            heard_report=reports.heard_report[kept],
            heard_device=reports.heard_device[kept],
            heard_mask=reports.heard_mask[kept],
        )

    def _expected(self, reports: Reports, row: Ints) -> Ints:
        """For each sighting, the XOR of the tags at the seconds of the fixes in its mask."""
        seconds = np.full((FIXES_MAX, len(reports)), _NO_FIX, np.int8)
        seconds[reports.fix_slot, reports.fix_report] = reports.fix_time - self._start
        expected = np.zeros(len(row), np.int64)
        for slot in range(int(reports.fix_slot.max(initial=-1)) + 1):
            second = seconds[slot][reports.heard_report]
            named = reports.heard_mask & 1 << slot > 0
            at = np.flatnonzero(named & (second != _NO_FIX) & (row >= 0))
            expected[at] ^= self._at(row[at], ints(second[at]))
        return expected

    def _at(self, row: Ints, second: Ints) -> Ints:
        return numbers_at(self._tags, (row * 60 + second) * TAG_BYTES, TAG_BYTES)


NO_BEACONS = Beacons(b"", 0, {})
