"""The trackers' samples: written by the minute for all, and read back for one tracker."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Ints
from busproof.tracking.track import ENTRY_BYTES

_UNFILED_MINUTES_MAX = 10  # Filing writes a page for each tracker, so it is done seldom.
_TRACKERS_PER_PASS = 256


class _Minute(NamedTuple):
    """Trackers' keys in their order, and the bounds of each one's bytes in `entries`."""

    keys: Ints
    bounds: NDArray[np.int32]
    entries: bytes


class Records:
    """A record may begin with entries of an earlier tracker that had the same key."""

    def __init__(self) -> None:
        self._filed: dict[int, bytes] = {}
        self._unfiled: list[_Minute] = []
        self.unfiled_samples = 0

    @property
    def is_due(self) -> bool:
        """Whether it is time to `file`."""
        return len(self._unfiled) >= _UNFILED_MINUTES_MAX

    def add(self, keys: Ints, bounds: Ints, entries: Ints, samples: int) -> None:
        packed = entries.astype("<i8", copy=False).tobytes()
        self._unfiled.append(_Minute(keys, (bounds * ENTRY_BYTES).astype(np.int32), packed))
        self.unfiled_samples += samples

    def file(self, keys: Ints, kept: Ints) -> None:
        """Keep only the records of these trackers, and of each its last `kept` entries."""
        self._filed = dict(zip(keys.tolist(), self.take(keys, kept), strict=True))
        self._unfiled, self.unfiled_samples = [], 0

    def drop(self, keys: Ints) -> None:
        for key in keys.tolist():
            self._filed.pop(key, None)

    def take(self, keys: Ints, kept: Ints) -> Iterator[bytes]:
        """Remove these trackers' records, and give the last `kept` entries of each."""
        for first in range(0, len(keys), _TRACKERS_PER_PASS):
            rows = slice(first, first + _TRACKERS_PER_PASS)
            parts = [[self._filed.pop(key, b"") for key in keys[rows].tolist()]]
            sides = np.stack((keys[rows], keys[rows] + 1))
            for minute_keys, bounds, entries in self._unfiled:
                starts, ends = bounds[minute_keys.searchsorted(sides)].tolist()
                parts.append([entries[start:end] for start, end in zip(starts, ends, strict=True)])
            records = map(b"".join, zip(*parts, strict=True))
            for record, size in zip(records, (kept[rows] * ENTRY_BYTES).tolist(), strict=True):
                yield record[max(len(record) - size, 0) :]
