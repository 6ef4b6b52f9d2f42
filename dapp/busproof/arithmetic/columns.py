"""Small helpers for integer columns."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Narrow = NDArray[Any]  # Integers that may have under 64 bits: a product can need `ints`.

_PACKED_SORT_ROWS_MIN = 256  # For fewer, packing costs more than it saves.


def ints(values: object) -> Ints:
    return np.asarray(values, dtype=np.int64)


def flags(values: object) -> Flags:
    return np.asarray(values, dtype=np.bool_)


def starts_of(counts: Ints) -> Ints:
    """Where each group starts, and after them the total."""
    starts = np.zeros(len(counts) + 1, np.int64)
    counts.cumsum(out=starts[1:])
    return starts


def groups_of(counts: Ints) -> Ints:
    """For groups of these sizes laid end to end, each member's. It is quicker than `repeat`."""
    return ints(np.bincount(counts.cumsum(dtype=np.int64))[:-1].cumsum())


def spread(counts: Ints) -> tuple[Ints, Ints]:
    """Each member's group, and its rank in it."""
    group = groups_of(counts)
    return group, np.arange(len(group), dtype=np.int64) - starts_of(counts)[group]


def blocks(rows: int, size: int) -> list[slice]:
    """So many rows in passes of this size, which write the same few pages again and again."""
    return [slice(first, first + size) for first in range(0, rows, size)]


def first_of_each(keys: Ints) -> Flags:
    """Marks the first row of each stretch of equal keys."""
    first = np.ones(len(keys), np.bool_)
    first[1:] = keys[1:] != keys[:-1]
    return first


def matches(sorted_keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Every pair (row of `wanted`, row of `sorted_keys`) with equal keys, in that order."""
    low = places_in(sorted_keys, wanted)
    group, rank = spread(places_in(sorted_keys, wanted, "right") - low)
    return group, low[group] + rank


def places_in(sorted_keys: Ints, wanted: Ints, side: Literal["left", "right"] = "left") -> Ints:
    """`searchsorted` for many. It looks once for a stretch of equal keys, and in their order."""
    if len(wanted) < _PACKED_SORT_ROWS_MIN:
        return sorted_keys.searchsorted(wanted, side)
    is_new = first_of_each(wanted)
    wanted = wanted[is_new.nonzero()[0]]
    order, place = order_of(wanted), np.zeros(len(wanted), np.int64)
    place[order] = sorted_keys.searchsorted(wanted[order], side)
    return ints(place[is_new.cumsum() - 1])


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


def totals(group: Ints, values: Ints, size: int) -> Ints:
    """The sum of the values in each group. `np.bincount` would add them as floats."""
    result = np.zeros(size, np.int64)
    np.add.at(result, group, values)
    return result


def clamp(values: Ints, low: int, high: int) -> Ints:
    """`np.clip`, at a fraction of its fixed cost."""
    return np.minimum(np.maximum(values, low), high)


def paired(first: Ints, second: Ints, second_bits: int = 20) -> Ints:
    """One key for each pair, which sorts by `first` and then by `second`, below 2 ** bits."""
    return first << second_bits | second


def order_of(keys: Ints) -> Ints:
    """The rows in the order of their keys, then as they stand.

    Where a row's number fits below its key, no two are equal, and any fast sort gives that order.
    """
    row_bits = len(keys).bit_length()
    if len(keys) < _PACKED_SORT_ROWS_MIN or max(int(keys.max()), ~int(keys.min())) >> 63 - row_bits:
        return ints(np.argsort(keys, kind="stable"))
    packed = ints(keys) << row_bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << row_bits) - 1
    return packed


def order_by(first: Ints, second: Ints) -> Ints:
    """The rows in the order of `first`, then of the small `second`, then as they stand."""
    return order_of(paired(first, second))


def group_numbers(keys: Ints) -> Ints:
    """Numbers each stretch of equal keys, from 0."""
    return ints(np.cumsum(first_of_each(keys)) - 1)


def least_of_each(group: Ints, cost: Ints) -> Ints:
    """For each stretch of equal groups, its first row of least cost. Costs are below 2 ** 37."""
    row_bits = 26
    keys = paired(cost, np.arange(len(cost)), row_bits)
    return ints(np.minimum.reduceat(keys, np.flatnonzero(first_of_each(group))) % (1 << row_bits))
