"""Read and write values at many places in a string of bytes at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Ints


def row_starts(at: Ints, counts: Ints, row_bytes: int) -> Ints:
    """Where each row starts, if so many follow one another from each of these bytes."""
    sizes = counts * row_bytes
    starts: Ints = (at + sizes - sizes.cumsum()).repeat(counts)
    starts += np.arange(0, len(starts) * row_bytes, row_bytes)
    return starts


def values_at(data: bytes, at: Ints, dtype: np.dtype[Any]) -> NDArray[Any]:
    return _windows(data, dtype.itemsize)[at].view(dtype)


def put_rows(data: bytearray, at: Ints, rows: NDArray[np.uint8]) -> None:
    windows = _windows(data, rows.shape[1])
    windows[at] = rows.view(windows.dtype)[:, 0]


def _windows(data: bytes | bytearray, size: int) -> NDArray[np.void]:
    """So many bytes from each byte on. They move several times faster than records with fields."""
    return np.ndarray(max(len(data) - size + 1, 0), (np.void, size), data, 0, (1,))
