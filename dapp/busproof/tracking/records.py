"""The trackers' samples: written by the minute for all, and read back for one tracker."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Ints, blocks, ints, starts_of
from busproof.arithmetic.lookups import ranges
from busproof.tracking.track import ENTRY_BYTES

_UNFILED_MINUTES_MAX = 10  # Filing writes a page for each tracker, so it is done seldom.
_TRACKERS_PER_PASS = 512
_ENTRY = np.dtype((np.void, ENTRY_BYTES))


class _Minute(NamedTuple):
    """Trackers' keys in their order, and the bounds of each one's `entries`."""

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
        self._unfiled.append(_Minute(keys, bounds.astype(np.int32), packed))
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
        for rows in blocks(len(keys), _TRACKERS_PER_PASS):
            latest, bounds = self._latest(keys[rows])
            sizes = (kept[rows] * ENTRY_BYTES).tolist()
            spans = pairwise((bounds * ENTRY_BYTES).tolist())
            for key, size, (start, end) in zip(keys[rows].tolist(), sizes, spans, strict=True):
                record = self._filed.pop(key, b"") + latest[start:end]
                yield record if len(record) <= size else record[len(record) - size :]

    def _latest(self, keys: Ints) -> tuple[bytes, Ints]:
        """These trackers' unfiled entries, one tracker's after another's; and their bounds."""
        sides = np.stack((keys, keys + 1))
        spans = ints([each.bounds[each.keys.searchsorted(sides)] for each in self._unfiled])
        first, end = spans.reshape(-1, *sides.shape).transpose(1, 0, 2)  # By minute and tracker.
        # Each minute's are gathered, and then all are put in the order of their trackers.
        count = end - first
        parts = [
            np.frombuffer(minute.entries, _ENTRY).take(ranges(*span))
            for minute, *span in zip(self._unfiled, first, count, strict=True)
        ]
        at = starts_of(count.ravel())[:-1].reshape(count.shape)
        gathered = np.frombuffer(b"".join(part.data for part in parts), _ENTRY)
        latest = gathered.take(ranges(at.T.ravel(), count.T.ravel()))
        return latest.tobytes(), starts_of(count.sum(0))
