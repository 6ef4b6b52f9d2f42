"""Sorting and finding many small keys at once, faster than `argsort` and `searchsorted` do."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, first_of_each, groups_of, ints, paired

_SHARED = -1
_ROW_BITS = 32
_ROW_MASK = (1 << _ROW_BITS) - 1
_SCATTER = 2_654_435_761  # 2 ** 32 over the golden ratio, which spreads neighbouring keys apart.
_SLOTS_PER_KEY_BITS = 3


def ranges(first: Ints, count: Ints) -> Ints:
    """The numbers from each `first` on, `count` of them, end to end."""
    numbers: Ints = (first + count - count.cumsum()).repeat(count)
    numbers += np.arange(len(numbers))
    return numbers


def members(first: Ints, count: Ints) -> tuple[Ints, Ints]:
    """The `ranges`, after the row of `first` that each number comes from."""
    group = groups_of(count)
    numbers: Ints = (first + count - count.cumsum())[group]
    numbers += np.arange(len(numbers))
    return group, numbers


def grouped(key: Ints) -> tuple[Ints, Ints, Ints]:
    """For keys below 2 ** 31: the distinct ones, rising; their rows in that order; and bounds.

    The rows of distinct key i are `rows[bounds[i] : bounds[i + 1]]`, and they rise.
    """
    rows = key.astype(np.int64)
    rows <<= _ROW_BITS
    rows |= np.arange(len(rows))
    rows.sort()
    key = rows >> _ROW_BITS
    rows &= _ROW_MASK
    starts = np.flatnonzero(first_of_each(key))
    return key[starts], rows, np.append(starts, len(key))


def find(key: Ints, wanted: Ints) -> tuple[Ints, Flags]:
    """For each of `wanted` a row, and whether that key stands there. All are below 2 ** 31."""
    if not len(key):
        return np.zeros(len(wanted), np.int64), np.zeros(len(wanted), np.bool_)
    bits = len(key).bit_length() + _SLOTS_PER_KEY_BITS
    table, rows = np.zeros(1 << bits, np.int32), np.arange(len(key), dtype=np.int32)
    slot = _slot(key, bits)
    table[slot] = rows
    # A key that has its slot to itself is found there. The few others are searched for.
    holder = table.take(slot)
    ousted = np.flatnonzero(holder != rows)
    table[slot[ousted]] = _SHARED
    sharing = np.append(ousted, ints(holder[ousted]))
    sharing = np.sort(paired(ints(key[sharing]), sharing, _ROW_BITS))
    row = ints(table.take(_slot(wanted, bits)))
    unsure = np.flatnonzero(row == _SHARED)
    at = sharing.searchsorted(ints(wanted[unsure]) << _ROW_BITS)
    row[unsure] = sharing.take(at, mode="clip") & _ROW_MASK
    return row, key.take(row) == wanted


def _slot(key: Ints, bits: int) -> Ints:
    slot = key.astype(np.uint32)
    slot *= _SCATTER
    slot >>= 32 - bits
    return slot.astype(np.int64)
