"""Rows that come and go, kept in place: each minute then writes few pages of memory."""

from typing import Generic, TypeVar

import numpy as np

from busproof.arithmetic.columns import Ints
from busproof.arithmetic.tables import Rows

FREE = (1 << 31) - 1
_Rows = TypeVar("_Rows", bound=Rows)


class Pool(Generic[_Rows]):
    """`rows` has 32 bits and no order. Its first column is a key, and FREE where a row has gone."""

    def __init__(self, empty: _Rows) -> None:
        self.rows = empty.narrowed()
        self._next = 0  # Rows are filled in a circle, so those of one age share their pages.

    def __len__(self) -> int:
        """With the free rows, which `tidy` keeps in proportion."""
        return len(self.rows)

    @property
    def _key(self) -> Ints:
        key: Ints = next(iter(vars(self.rows).values()))
        return key

    @property
    def is_empty(self) -> bool:
        return bool(self._key.min(initial=FREE) == FREE)

    def add(self, new: _Rows) -> Ints:
        """Returns where they went. Rows that are there stay where they are."""
        free: Ints = (self._key == FREE).nonzero()[0]
        passed = free.searchsorted(self._next)
        free = np.concatenate((free[passed:], free[:passed]))[: len(new)]
        if lacking := len(new) - len(free):
            size = len(self.rows)
            spare = np.full(lacking + size // 8, FREE, np.int32)
            self.rows = self.rows.join(type(new)(*[spare] * len(vars(new))))
            free = np.append(free, np.arange(size, size + lacking))
        if len(free):
            self._next = int(free[-1])
        for column, values in zip(vars(self.rows).values(), vars(new).values(), strict=True):
            column[free] = values
        return free

    def tidy(self) -> None:
        """Close the gaps if most rows are free."""
        if 2 * np.count_nonzero(used := self._key != FREE) < len(used):
            self.rows = self.rows.take(used)
