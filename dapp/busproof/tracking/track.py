"""The record of one vehicle's passage along one pattern."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Ints
from busproof.wire.notice_base import Point

# The rows of a table of samples, which has a column for each fix. ALONG is OFF_PATH where the
# fix made no ordered progress; OFFSET is its distance to the path, squared.
TIME, LAT, LON, ALONG, OFFSET, DEPARTURE, ACCURACY, FLAGS = range(8)
OFF_PATH = -1
(
    SHELTERED,
    ON_LINE,  # The vehicle named this pattern's line.
    UNEXPLAINED,
    UNTIMED,  # It named an extra trip, or one with no fixed start, so it ran no timed one.
    UNOWED,  # It named a trip that runs only if booked, or carries nobody.
    BY_BLOCK,  # It named a block, and DEPARTURE is only the trip of it that was due.
    ANNOUNCED,  # A detour of its trip had been announced.
) = (1 << bit for bit in range(7))
SAMPLE_BYTES = (FLAGS + 1) * 4
_POINTS_MAX = 60  # In one piece of evidence.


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


def points(samples: Ints) -> list[Point]:
    """The samples as evidence, evenly thinned and with both ends kept."""
    count = samples.shape[1]
    if count > _POINTS_MAX:
        samples = samples[:, np.arange(_POINTS_MAX) * (count - 1) // (_POINTS_MAX - 1)]
    return [Point(*point) for point in samples[: LON + 1].T.tolist()]
