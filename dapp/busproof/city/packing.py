"""Integer columns in the fewest bytes that hold them, for tables that are seldom read."""

from collections.abc import Iterable, Iterator

import numpy as np

from busproof.arithmetic.columns import Ints

Packed = tuple[
    int, str, bytes
]  # The least value; the type, and the bytes, of what each adds to it.


def pack(columns: Iterable[Ints]) -> list[Packed]:
    """No column may be empty, or span 2 ** 63."""
    packed = []
    for column in columns:
        least = int(column.min())
        dtype = np.min_scalar_type(int(column.max()) - least)
        packed.append((least, dtype.str, (column - least).astype(dtype).tobytes()))
    return packed


def unpack(parts: list[list[Packed]], columns: int) -> Iterator[Ints]:
    """The columns of a table that was packed in parts, one at a time."""
    for position in range(columns):
        pieces = [np.frombuffer(part[position][2], part[position][1]) for part in parts]
        column, first = np.zeros(sum(map(len, pieces)), np.int64), 0
        for part, piece in zip(parts, pieces, strict=True):
            rows = column[first : first + len(piece)]
            rows[:] = piece
            rows += part[position][0]
            first += len(piece)
        yield column
