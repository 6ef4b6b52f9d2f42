"""Which sightings rest on beacons that the device heard really sent.

A device that reports a minute in format 2 tags each of that minute's beacons. A sighting of it

- with the right tag counts;
- with a wrong tag, or whose key never came, is struck out: the device was not heard;
- by a witness that reports no tags keeps its place with an empty mask. It shows that the witness
  was not silent about the device, and nothing of where the device was.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.wire import seals
from busproof.wire.batch import Reports
from busproof.wire.reports import FIXES_MAX, HEARD_MAX

UNTAGGED = -1
_UNSEALED, _KEYLESS = -2, -1
# By mask, the slot of its first fix.
_FIRST_SLOT = ints([(mask & -mask).bit_length() - 1 for mask in range(1 << FIXES_MAX)])


class Beacons:
    """The tags of one minute. `sealed` are the devices in format 2; of those, `keyed` have keys."""

    def __init__(
        self, deployment: bytes, minute: int, sealed: Ints, keyed: Ints, keys: Ints
    ) -> None:
        self._deployment, self._minute = deployment, minute
        self._keyed, self._keys = keyed, keys
        # By device, its place in those two. The last entry stands for all higher numbers.
        self._row = np.full(int(sealed.max(initial=0)) + 2, _UNSEALED)
        self._row[sealed] = _KEYLESS
        self._row[keyed] = np.arange(len(keyed))

    def tag(self, device: int, time: int) -> int | None:
        """What the device's beacon carried in this second, if that is known."""
        row = self._row[min(device, len(self._row) - 1)]
        if row < 0 or time // 60 != self._minute:
            return None
        tags = seals.beacon_tags(self._deployment, self._minute, device, self._keys[row].tobytes())
        return seals.tag_at(tags, time % 60)

    def is_genuine(self, device: int, time: int, tag: int) -> bool:
        return self.tag(device, time) == tag

    def sift(self, reports: Reports, tags: Ints) -> Reports:
        """The reports with only the sightings that stand. `tags` has one for each sighting."""
        row = self._row.take(reports.heard_device, mode="clip")
        unchecked = (row != _UNSEALED) & (tags == UNTAGGED)
        checked = (row >= 0) & ~unchecked
        genuine = checked & (tags == self._expected(reports, row, checked))
        kept = (row == _UNSEALED) | unchecked | genuine
        if unchecked.any():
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

    def _expected(self, reports: Reports, row: Ints, checked: Flags) -> Ints:
        """For each checked sighting, the XOR of the tags at the seconds of its mask's fixes."""
        thirds, tag_at = _fixes_by_third(reports, self._minute)
        expected = np.zeros(len(row), np.int64)
        for third, slots in enumerate(thirds):
            left = slots[reports.heard_report] & reports.heard_mask
            sightings = ((left > 0) & checked).nonzero()[0]
            left = left[sightings]
            hashes, hash_at = self._hashes(row[sightings], third)
            while len(sightings):  # Each turn takes the first fix that is left in each mask.
                fix = reports.heard_report[sightings] * FIXES_MAX + _FIRST_SLOT[left]
                expected[sightings] ^= seals.tags_at(hashes, hash_at + tag_at[fix])
                left &= left - 1
                more = (left > 0).nonzero()[0]
                sightings, left, hash_at = sightings[more], left[more], hash_at[more]
        return expected

    def _hashes(self, rows: Ints, third: int) -> tuple[bytes, Ints]:
        """Those of these devices alone, and where each row's starts."""
        is_needed = np.zeros(len(self._keyed), np.bool_)
        is_needed[rows] = True
        needed = self._keyed[is_needed], self._keys.compress(is_needed, 0)
        hashes = seals.tag_hashes(self._deployment, self._minute, *needed, third)
        return hashes, ((is_needed.cumsum() - 1) * seals.DIGEST_BYTES)[rows]


def _fixes_by_third(reports: Reports, minute: int) -> tuple[Ints, NDArray[np.uint8]]:
    """By third and report, its fixes' mask; by report and slot, the tag's place in a hash."""
    seconds = (reports.fix_time - minute * 60).astype(np.uint8)
    third, second = np.divmod(seconds, seals.TAGS_PER_HASH)
    masks = np.zeros((60 // seals.TAGS_PER_HASH, len(reports)), np.int64)
    np.add.at(masks.ravel(), ints(third) * len(reports) + reports.fix_report, 1 << reports.fix_slot)
    tag_at = np.zeros(len(reports) * FIXES_MAX, np.uint8)
    tag_at[reports.fix_report * FIXES_MAX + reports.fix_slot] = second * seals.TAG_BYTES
    return masks, tag_at


NO_BEACONS = Beacons(b"", 0, ints([]), ints([]), seals.key_column(b""))
