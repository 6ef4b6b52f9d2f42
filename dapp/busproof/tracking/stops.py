"""The stops of every pattern, as columns."""

from collections.abc import Iterable

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints, spread, starts_of
from busproof.wire.timetable import Pattern


class Stops:
    def __init__(self, patterns: Iterable[Pattern]) -> None:
        along_dm, fits = [np.zeros(0, np.int32)], bytearray()
        for pattern in patterns:
            along_dm.append(np.array([stop.along_dm for stop in pattern.stops], np.int32))
            fits += bytes([stop.fits for stop in pattern.stops])
        self._first = starts_of(ints([len(own) for own in along_dm[1:]]))
        self._along_dm, self._fits = np.concatenate(along_dm), np.array(fits, np.bool_)

    def of(self, pattern: Ints) -> tuple[Ints, Ints, Flags]:
        """For each stop of these patterns: the row, how far along it lies, and whether it fits."""
        first = self._first[pattern]
        row, rank = spread(self._first[pattern + 1] - first)
        stop = first[row] + rank
        return row, ints(self._along_dm[stop]), self._fits[stop]
