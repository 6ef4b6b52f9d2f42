"""Columns that go by device number, and rows that travel together."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, grown


class ByDevice:
    """A subclass annotates its columns. A device starts with 0 in each."""

    def __init__(self) -> None:
        self._size = 0
        for name in type(self).__annotations__:
            setattr(self, name, np.zeros(0, np.int64))

    def grow(self, size: int) -> None:
        if size > self._size:
            self._size = size
            for name in type(self).__annotations__:
                setattr(self, name, grown(getattr(self, name), size))


@dataclass(frozen=True)
class Rows:
    """A subclass's fields are columns of one length."""

    @classmethod
    def none(cls) -> Self:
        return cls(*[np.zeros(0, np.int64)] * len(fields(cls)))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def take(self, rows: Ints | Flags) -> Self:
        if rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)
        return type(self)(*(column[rows] for column in vars(self).values()))

    def narrowed(self) -> Self:
        """In 32 bits, to be kept in half the memory. Do sums on what `widened` gives back."""
        return type(self)(*(column.astype(np.int32) for column in vars(self).values()))

    def widened(self) -> Self:
        return type(self)(*(column.astype(np.int64) for column in vars(self).values()))

    def join(self, *others: Self) -> Self:
        parts = [vars(part).values() for part in others if len(part)]
        if not parts:
            return self
        columns = zip(vars(self).values(), *parts, strict=True)
        return type(self)(*map(np.concatenate, columns))
