"""Many sets of numbers as rows of bits, to find at once what two of them may have in common."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic.columns import Ints, first_of_each, ints, paired, starts_of

_MESH_BITS = 11  # A sieve has one bit for each value of its numbers' lowest bits.
_WORD_BITS = _MESH_BITS - 6  # And so this many words of 64 bits.

Words = NDArray[np.uint64]


class Bitmap(NamedTuple):
    """Distinct, rising numbers, as those words of their bits that are not empty."""

    first: Ints  # The row of the word's lowest number.
    lowest: Ints
    bits: Words

    @classmethod
    def of(cls, numbers: Ints) -> "Bitmap":
        first = first_of_each(numbers >> 6).nonzero()[0]
        bits = np.bitwise_or.reduceat(1 << (numbers & 63), first)
        return cls(first, numbers[first], bits.view(np.uint64))


def mark_of(row: Ints, number: Ints) -> Ints:
    """The bit that stands for each number in the sieve of this row, counted through all rows."""
    return paired(row, number & (1 << _MESH_BITS) - 1, _MESH_BITS)


def words_of(rows: int, marks: Ints) -> Words:
    is_set = np.zeros(rows << _MESH_BITS, np.bool_)
    is_set[marks] = True
    return np.packbits(is_set, bitorder="little").view("<u8")


class Sieves:
    def __init__(self, parts: list[Words]) -> None:
        self._words = np.concatenate([words_of(0, ints([])), *parts])
        self._marks_before = starts_of(np.bitwise_count(self._words)).astype(np.int32)

    def passed(self, row: Ints, numbers: Bitmap, word: Ints) -> tuple[Ints, Ints, Ints]:
        """Try each of these words on the sieve of its row.

        For each number that passes: the try, the number's row, and its mark's rank here.
        """
        own = row << _WORD_BITS | (numbers.lowest >> 6 & (1 << _WORD_BITS) - 1).take(word)
        both = self._words.take(own) & numbers.bits.take(word)
        tried = (both > 0).nonzero()[0]
        octets = both.take(tried).astype("<u8", copy=False).view(np.uint8)
        byte = (octets > 0).nonzero()[0]
        bit = np.unpackbits(octets.take(byte), bitorder="little").view(np.bool_).nonzero()[0]
        bit = paired(byte.take(bit >> 3), bit & 7, 3)
        tried, below = tried.take(bit >> 6), (~(-1 << (bit & 63))).view(np.uint64)
        own, word = own.take(tried), word.take(tried)
        number = numbers.first.take(word) + np.bitwise_count(numbers.bits.take(word) & below)
        rank = ints(self._marks_before.take(own)) + np.bitwise_count(self._words.take(own) & below)
        return tried, number, rank
