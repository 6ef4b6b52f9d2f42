"""One minute's format 2 records, in the stretches of bytes that they came in."""

import numpy as np

from busproof.arithmetic.columns import Ints, starts_of
from busproof.wire.batch import Frames

# A record's place is one number: its stretch, its first byte in that, and its size. It is never 0.
_BYTE_BITS = 20  # An input expands to 500,000 bytes at most.
_SIZE_BITS = 10  # A record has 586 bytes at most.


class Shelf:
    def __init__(self) -> None:
        self._stretches: list[bytes] = []

    def add(self, records: Frames) -> Ints:
        """Their places."""
        starts = records.at + (len(self._stretches) << _BYTE_BITS)
        self._stretches.append(records.payload)
        return (starts[:-1] << _SIZE_BITS) + (starts[1:] - starts[:-1])

    def read(self, minute: int, places: Ints) -> Frames:
        starts, sizes = places >> _SIZE_BITS, places & (1 << _SIZE_BITS) - 1
        at = starts_of(sizes)
        # Records that follow one another on the shelf are copied together.
        breaks = np.ones(len(at), np.bool_)
        breaks[1:-1] = starts[1:] != starts[:-1] + sizes[:-1]
        edges = breaks.nonzero()[0]
        stretch, first = np.divmod(starts[edges[:-1]], 1 << _BYTE_BITS)
        last = first + at[edges[1:]] - at[edges[:-1]]
        spans = zip(stretch.tolist(), first.tolist(), last.tolist(), strict=True)
        payload = b"".join([self._stretches[n][start:end] for n, start, end in spans])
        return Frames(payload, minute, signed=False, at=at, sealed=True)
