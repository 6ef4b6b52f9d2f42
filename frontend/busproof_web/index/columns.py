"""The indexed fines as columns in memory.

Any mix of filters, order and depth then costs one pass over a few megabytes. SQLite would need an
index for each mix, and a summary table for each chart.
"""

import re
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from busproof_web.index.reader import Reader

Ints = NDArray[np.signedinteger]

_NUMBERS = ("position", "start", "amount", "deadline", "lasted_s")
_LABELS = ("kind", "operator", "line", "vehicle", "status", "currency")
_ROWS_PER_READ = 20_000
_DIGITS = re.compile("[0-9]+")


@dataclass
class Total:
    """`count` and `owed` (cents by currency) leave out the cancelled fines."""

    count: int = 0
    cancelled: int = 0
    owed: Counter[str] = field(default_factory=Counter)

    def __add__(self, other: "Total") -> "Total":
        counts = self.count + other.count, self.cancelled + other.cancelled
        return Total(*counts, self.owed + other.owed)


@lru_cache(maxsize=1 << 16)
def natural(text: str) -> str:
    """A sort key that puts line 9 before line 10."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), text.casefold())


@dataclass(frozen=True)
class Columns:
    """Some fines, the earliest first. A label's column holds its code. Nothing here changes."""

    values: Mapping[str, Ints]
    codes: Mapping[str, dict[str | None, int]]

    def __len__(self) -> int:
        return len(self.values["position"])

    def between(self, start: int, end: int) -> "Columns":
        """Those that began in this span."""
        return self._part(slice(*np.searchsorted(self.values["start"], (start, end))))

    def labelled(self, labels: Mapping[str, str]) -> "Columns":
        matches = [self.values[by] == self.codes[by].get(label, -1) for by, label in labels.items()]
        return self._part(np.flatnonzero(np.logical_and.reduce(matches))) if matches else self

    def where(self, keep: NDArray[np.bool_]) -> "Columns":
        return self._part(np.flatnonzero(keep))

    def has(self, by: str, labels: Iterable[str]) -> NDArray[np.bool_]:
        """Which of them have one of these labels."""
        wanted = np.zeros(len(self.codes[by]), np.bool_)
        wanted[[self.codes[by][label] for label in labels if label in self.codes[by]]] = True
        return wanted[self.values[by]]

    def pending(self, now: int, *statuses: str) -> "Columns":
        """Those of these statuses that are in time for their appeal or their ruling."""
        return self.where(self.has("status", statuses) & (self.values["deadline"] >= now))

    def by_deadline(self) -> Ints:
        """The positions, the most urgent first."""
        return self.values["position"][np.argsort(self.values["deadline"], kind="stable")]

    def latest(self, count: int) -> list[int]:
        """The positions of the last few, the newest first."""
        return list(map(int, self.values["position"][::-1][:count]))

    def ordered(self, by: str, descending: bool, name_of: Callable[[str], str]) -> Ints:
        """The positions in this order. Among equals, the newest comes first."""
        newest_first = self.values["position"][::-1]
        if by == "start":
            return newest_first if descending else self.values["position"]
        key = self.values[by][::-1]
        if by in self.codes:
            names = [natural(name_of(label)) if label else "" for label in self.codes[by]]
            ranks = np.unique(names, return_inverse=True)[1]
        else:
            # A tariff has few amounts.
            amounts = np.unique(key)
            ranks, key = np.arange(len(amounts)), np.searchsorted(amounts, key)
        ranks = len(ranks) - ranks if descending else ranks
        # numpy sorts keys of up to 16 bits by radix, in linear time.
        narrow = ranks.astype(np.min_scalar_type(len(ranks)))
        return newest_first[np.argsort(narrow[key], kind="stable")]

    def total(self) -> Total:
        return sum(self.totals_by("kind").values(), Total())

    def totals_by(self, by: str) -> dict[str, Total]:
        currencies = [str(currency) for currency in self.codes["currency"]]
        shape = len(self.codes[by]), len(currencies) + 1
        cell = np.multiply(self.values[by], shape[1], dtype=np.intp)
        cell += self._slots
        counts = np.bincount(cell, minlength=shape[0] * shape[1])
        cents = np.zeros(len(counts), np.int64)
        np.add.at(cents, cell, self.values["amount"])
        rows = self.codes[by], counts.reshape(shape).tolist(), cents.reshape(shape).tolist()
        return {
            label: Total(
                sum(count[:-1]),
                count[-1],
                Counter({name: due for name, due in zip(currencies, owed, strict=False) if due}),
            )
            for label, count, owed in zip(*rows, strict=True)
            if label and any(count)
        }

    def span(self) -> tuple[int, int]:
        """When the first and the last began."""
        return int(self.values["start"][0]), int(self.values["start"][-1])

    @cached_property
    def _slots(self) -> Ints:
        """A group has a slot for each currency, and a last one for its cancelled fines."""
        cancelled = self.values["status"] == self.codes["status"].get("cancelled", -1)
        return np.where(cancelled, len(self.codes["currency"]), self.values["currency"])

    def _part(self, rows: slice | Ints) -> "Columns":
        return Columns(_Rows(self.values, rows), self.codes)


class _Rows(Mapping[str, Ints]):
    """Some rows of each column, which are copied only for the columns that are read."""

    def __init__(self, whole: Mapping[str, Ints], rows: slice | Ints) -> None:
        self._whole, self._rows = whole, rows
        self._taken: dict[str, Ints] = {}

    def __getitem__(self, name: str) -> Ints:
        if name not in self._taken:
            self._taken[name] = self._whole[name][self._rows]
        return self._taken[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._whole)

    def __len__(self) -> int:
        return len(self._whole)


class ColumnCache:
    """Keeps the columns level with the index, by reading only what is new."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._columns = _NO_FINES
        self._generation = self._last_fine = self._last_change = -1

    def current(self, reader: Reader) -> tuple[int, Columns]:
        """The index's generation, which a rebuild changes, and all its fines."""
        with self._lock, reader.snapshot():
            generation = reader.fact("generation", 0)
            last_fine, last_change = reader.last_fine(), reader.last_status_change()
            if generation != self._generation:
                self._columns, self._generation = _NO_FINES, generation
                self._last_fine, self._last_change = -1, last_change
            if last_fine != self._last_fine:
                self._columns = _with_fines(self._columns, reader, self._last_fine)
                self._last_fine = last_fine
            if last_change != self._last_change:
                changes = reader.statuses_after(self._last_change)
                self._columns = _with_statuses(self._columns, changes, last_fine)
                self._last_change = last_change
            return generation, self._columns


_NO_FINES = Columns(
    {name: np.zeros(0, np.int32 if name in _LABELS else np.int64) for name in _NUMBERS + _LABELS},
    {name: {} for name in _LABELS},
)


def _with_fines(columns: Columns, reader: Reader, after: int) -> Columns:
    codes = {name: dict(known) for name, known in columns.codes.items()}
    parts = {name: [column] for name, column in columns.values.items()}
    while rows := reader.fines_after(after, _ROWS_PER_READ):
        after = rows[-1][0]
        for name, cells in zip(parts, zip(*rows, strict=True), strict=True):
            parts[name].append(_coded(cells, codes[name]) if name in codes else np.array(cells))
    values = {name: np.concatenate(pieces) for name, pieces in parts.items()}
    # New fines are nearly always recent, so only a short tail is out of order.
    earliest = values["start"][len(columns) :].min()
    settled = np.searchsorted(columns.values["start"], earliest, side="right")
    order = np.argsort(values["start"][settled:], kind="stable")
    for column in values.values():
        column[settled:] = column[settled:][order]
    return Columns(values, codes)


def _with_statuses(
    columns: Columns, changes: list[tuple[int, str, int]], last_fine: int
) -> Columns:
    codes = dict(columns.codes["status"])
    by_position = np.full(last_fine + 1, -1, np.int32)
    by_position[[change[0] for change in changes]] = np.arange(len(changes))
    change_of = by_position[columns.values["position"]]
    rows = np.flatnonzero(change_of >= 0)
    changed = {name: columns.values[name].copy() for name in ("status", "deadline")}
    changed["status"][rows] = _coded((change[1] for change in changes), codes)[change_of[rows]]
    changed["deadline"][rows] = np.array([change[2] for change in changes])[change_of[rows]]
    return Columns({**columns.values, **changed}, {**columns.codes, "status": codes})


def _coded(labels: Iterable[str | None], codes: dict[str | None, int]) -> Ints:
    return np.array([codes.setdefault(label, len(codes)) for label in labels], np.int32)
