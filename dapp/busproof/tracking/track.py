"""The record of one vehicle's passage along one pattern."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.wire.notice_base import Point

# The rows of a table of samples, which has a column for each fix. OFFSET is its distance to the
# path, squared. Where the fix made no ordered progress, ALONG is OFF_PATH or, mirrored, below it.
TIME, LAT, LON, ALONG, OFFSET, DEPARTURE, ACCURACY, FLAGS = range(8)
OFF_PATH = -1
(
    SHELTERED,
    ON_LINE,  # The vehicle named this pattern's line.
    UNTIMED,  # It named an extra trip, or one with no fixed start, so it ran no timed one.
    UNOWED,  # It named a trip that runs only if booked, or carries nobody.
    BY_BLOCK,  # It named a block, and DEPARTURE is only the trip of it that was due.
    ANNOUNCED,  # A detour of its trip had been announced.
    UNFINISHED,  # It was still driving the trip that it had named before.
) = (1 << bit for bit in range(7))
SAMPLE_BYTES = (FLAGS + 1) * 4
POINTS_MAX = 60  # In one piece of evidence.


@dataclass(frozen=True)
class Track:
    """Samples are packed as 32-bit integers, with times counted from `epoch_s`."""

    device: int
    pattern: int
    start: int
    end: int
    progress_dm: int
    claimed: bool
    rejected: bool
    epoch_s: int
    packed: bytearray

    def samples(self) -> Ints:
        table = np.frombuffer(self.packed, np.int32).reshape(-1, FLAGS + 1).T.astype(np.int64)
        table[TIME] += self.epoch_s
        return table


def mirrored(along_dm: Ints) -> Ints:
    """The ALONG of a fix that lies on the path but out of order; and, from that, its place."""
    return ints(OFF_PATH - 1 - along_dm)


def points(samples: Ints, kept: Flags | None = None) -> list[Point]:
    """The samples as evidence. Many are thinned evenly, but for both ends and those `kept`."""
    count = samples.shape[1]
    if count > POINTS_MAX:
        rows = np.arange(POINTS_MAX) * (count - 1) // (POINTS_MAX - 1)
        if kept is not None:
            rows = np.union1d(rows, np.flatnonzero(kept)[:POINTS_MAX])
        samples = samples[:, rows]
    return [Point(*point) for point in samples[: LON + 1].T.tolist()]
