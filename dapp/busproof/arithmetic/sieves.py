"""Many sets of numbers as rows of bits, to find at once what two of them may have in common."""

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Ints, ints, paired, starts_of

_MESH_BITS = 11  # A set has one bit for each value of its numbers' lowest bits.
_WORD_BITS = _MESH_BITS - 6  # And so this many words of 64 bits.

Words = NDArray[np.uint64]


def mark_of(row: Ints, number: Ints) -> Ints:
    """The bit that stands for each number in the set of this row, counted through all rows."""
    return paired(row, number & (1 << _MESH_BITS) - 1, _MESH_BITS)


def words_of(rows: int, marks: Ints) -> Words:
    is_set = np.zeros(rows << _MESH_BITS, np.bool_)
    is_set[marks] = True
    return np.packbits(is_set, bitorder="little").view("<u8").reshape(rows, 1 << _WORD_BITS)


class Sieves:
    def __init__(self, parts: list[Words]) -> None:
        self._words = np.concatenate([words_of(0, ints([])), *parts])
        self._marks_before = starts_of(np.bitwise_count(self._words.ravel())).astype(np.int32)

    def shared(self, row: Ints, others: Words, other_row: Ints) -> tuple[Ints, Ints]:
        """Each mark that a pair of rows has in common: that pair, and the mark's rank here."""
        both = self._words.take(row, axis=0)
        both &= others.take(other_row, axis=0)
        word = np.flatnonzero(both > 0)
        octets = both.take(word).view(np.uint8)
        byte = np.flatnonzero(octets > 0)
        bit = np.flatnonzero(np.unpackbits(octets.take(byte), bitorder="little").view(np.bool_))
        bit = paired(byte.take(bit >> 3), bit & 7, 3)
        word, below = word.take(bit >> 6), ~(-1 << (bit & 63))
        pair = word >> _WORD_BITS
        word = paired(row.take(pair), word & (1 << _WORD_BITS) - 1, _WORD_BITS)
        rank = ints(self._marks_before.take(word))
        rank += np.bitwise_count(self._words.take(word) & below.view(np.uint64))
        return pair, rank
