"""Small helpers for integer columns."""

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def ints(values: object) -> Ints:
    return np.asarray(values, dtype=np.int64)


def flags(values: object) -> Flags:
    return np.asarray(values, dtype=np.bool_)


def starts_of(counts: Ints) -> Ints:
    """Where each group starts, and after them the total."""
    starts = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=starts[1:])
    return starts


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """For groups of these sizes laid end to end: each member's group, and its rank in it."""
    group = np.arange(len(counts), dtype=np.int64).repeat(counts)
    return group, np.arange(len(group), dtype=np.int64) - starts_of(counts)[group]


def first_of_each(keys: Ints) -> Flags:
    """Marks the first row of each stretch of equal keys."""
    first = np.ones(len(keys), np.bool_)
    first[1:] = keys[1:] != keys[:-1]
    return first


def matches(sorted_keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Every pair (row of `wanted`, row of `sorted_keys`) with equal keys, in that order."""
    low = sorted_keys.searchsorted(wanted, "left")
    group, rank = spread(sorted_keys.searchsorted(wanted, "right") - low)
    return group, low[group] + rank


def among(sorted_keys: Ints, wanted: Ints) -> Flags:
    """Which of `wanted` stand in `sorted_keys`. Far cheaper to call than `np.isin`."""
    if not len(sorted_keys):
        return np.zeros(len(wanted), np.bool_)
    return flags(sorted_keys.take(sorted_keys.searchsorted(wanted), mode="clip") == wanted)


def grown(column: Ints, size: int, fill: int = 0) -> Ints:
    """The column with at least `size` rows."""
    if len(column) >= size:
        return column
    extra = np.full((size - len(column), *column.shape[1:]), fill, np.int64)
    return np.concatenate((column, extra))
