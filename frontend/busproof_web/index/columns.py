"""The indexed fines as columns in memory.

Any mix of filters, order and depth then costs one pass over a few megabytes. SQLite would need an
index for each mix, and a summary table for each chart.
"""

import re
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from busproof_web.index.reader import Reader

Ints = NDArray[np.int64]

_NUMBERS = ("position", "start", "amount")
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


def natural(text: str) -> str:
    """A sort key that puts line 9 before line 10."""
    return _DIGITS.sub(lambda digits: digits[0].zfill(20), text.casefold())


@dataclass(frozen=True)
class Columns:
    """One moment's fines, in the order of their notices. A label's column holds its code."""

    generation: int
    last_change: int
    values: Mapping[str, Ints]
    codes: Mapping[str, dict[str | None, int]]

    def __len__(self) -> int:
        return len(self.values["position"])

    def select(self, labels: Mapping[str, str], start: int, end: int) -> Ints:
        """The rows of the fines that have these labels and began in this span, oldest first."""
        keep = (self.values["start"] >= start) & (self.values["start"] < end)
        for name, label in labels.items():
            keep &= self.values[name] == self.codes[name].get(label, -1)
        return self._by_time[keep[self._by_time]]

    def ordered(self, rows: Ints, by: str, descending: bool, name_of: Callable[[str], str]) -> Ints:
        """The positions of selected rows in this order. Among equals, the newest comes first."""
        if by == "start":
            return self.values["position"][rows[::-1] if descending else rows]
        rows = rows[::-1]
        key = self.values[by][rows]
        if by in self.codes:
            names = [natural(name_of(label)) if label else "" for label in self.codes[by]]
            key = np.unique(names, return_inverse=True)[1][key]
        key = key.max(initial=0) - key if descending else key
        # numpy sorts keys of 16 bits by radix, in linear time.
        narrow = key.astype(np.min_scalar_type(key.max(initial=0)))
        return self.values["position"][rows[np.argsort(narrow, kind="stable")]]

    def total(self, rows: Ints) -> Total:
        return self._totals(rows, np.zeros(len(rows), np.int64), 1)[0]

    def totals_by(self, rows: Ints, by: str) -> dict[str, Total]:
        totals = self._totals(rows, self.values[by][rows], len(self.codes[by]))
        pairs = zip(self.codes[by], totals, strict=True)
        return {label: total for label, total in pairs if label and total.count + total.cancelled}

    def totals_between(self, rows: Ints, edges: Sequence[int]) -> list[dict[str, Total]]:
        """The totals by kind of selected rows, for each span between two edges."""
        cuts = np.searchsorted(self.values["start"][rows], edges[1:-1])
        return [self.totals_by(part, "kind") for part in np.split(rows, cuts)]

    def span(self, rows: Ints) -> tuple[int, int]:
        """When the first and the last of some selected fines began."""
        return int(self.values["start"][rows[0]]), int(self.values["start"][rows[-1]])

    @cached_property
    def _by_time(self) -> Ints:
        return np.argsort(self.values["start"], kind="stable")

    def _totals(self, rows: Ints, group: Ints, groups: int) -> list[Total]:
        cancelled = self.values["status"][rows] == self.codes["status"].get("cancelled", -1)
        currencies = [str(currency) for currency in self.codes["currency"]]
        # Each group has a slot for each currency, and a last one for its cancelled fines.
        slots = len(currencies) + 1
        slot = group * slots + np.where(cancelled, slots - 1, self.values["currency"][rows])
        counts = np.bincount(slot, minlength=groups * slots).reshape(groups, slots).tolist()
        cents = np.zeros(groups * slots, np.int64)
        np.add.at(cents, slot, self.values["amount"][rows])
        return [
            Total(
                sum(count[:-1]),
                count[-1],
                Counter({name: due for name, due in zip(currencies, owed, strict=False) if due}),
            )
            for count, owed in zip(counts, cents.reshape(groups, slots).tolist(), strict=True)
        ]


class ColumnCache:
    """Keeps the columns level with the index, by reading only what is new."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._columns = _empty(-1, 0)

    def current(self, reader: Reader) -> Columns:
        with self._lock, reader.snapshot():
            generation, last_change = reader.fact("generation", 0), reader.last_status_change()
            columns = self._columns
            if generation != columns.generation:
                columns = _empty(generation, last_change)
            columns = _with_new_fines(columns, reader)
            if last_change != columns.last_change:
                columns = replace(_with_new_statuses(columns, reader), last_change=last_change)
            self._columns = columns
            return columns


def _empty(generation: int, last_change: int) -> Columns:
    values = {name: np.zeros(0, np.int64) for name in _NUMBERS + _LABELS}
    return Columns(generation, last_change, values, {name: {} for name in _LABELS})


def _with_new_fines(columns: Columns, reader: Reader) -> Columns:
    last = int(columns.values["position"][-1]) if len(columns) else -1
    if not reader.fines_after(last, 1):
        return columns
    codes = {name: dict(known) for name, known in columns.codes.items()}
    parts = {name: [column] for name, column in columns.values.items()}
    while rows := reader.fines_after(last, _ROWS_PER_READ):
        last = rows[-1][0]
        for name, cells in zip(parts, zip(*rows, strict=True), strict=True):
            parts[name].append(_coded(cells, codes[name]) if name in codes else np.array(cells))
    values = {name: np.concatenate(pieces) for name, pieces in parts.items()}
    return replace(columns, values=values, codes=codes)


def _with_new_statuses(columns: Columns, reader: Reader) -> Columns:
    changes = reader.statuses_after(columns.last_change)
    status, codes = columns.values["status"].copy(), dict(columns.codes["status"])
    rows = np.searchsorted(columns.values["position"], [position for position, _ in changes])
    status[rows] = _coded((label for _, label in changes), codes)
    return replace(
        columns,
        values={**columns.values, "status": status},
        codes={**columns.codes, "status": codes},
    )


def _coded(labels: Iterable[str | None], codes: dict[str | None, int]) -> Ints:
    return np.array([codes.setdefault(label, len(codes)) for label in labels], np.int64)
