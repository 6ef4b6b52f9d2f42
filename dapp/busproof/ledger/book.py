"""The fines that await a deadline or a ruling, and the ids that were used lately.

They are in SQLite because a large city has hundreds of thousands open at once, and a row takes a
fraction of the memory of Python objects.
"""

import re
import sqlite3
from typing import Literal, NamedTuple

from busproof.wire.types import FineKind

# Longer than any check looks back, so that a repeated finding still meets its id.
MEMORY_S = 4 * 86_400
_FORGOTTEN_PER_FINE = 2
_ID = re.compile("[0-9a-f]{16}")


class Entry(NamedTuple):
    """A fine, a statement or a part of one. `deadline` is the last second to appeal or rule."""

    key: int
    deadline: int
    appealed: bool
    issued: int
    ruling_deadline_s: int
    operator: str
    currency: str
    amount_cents: int
    kind: FineKind | Literal["statement"]
    line: str | None
    start: int
    end: int
    places: bytes
    parts: int = 0  # Of a statement: how many have been appealed on their own.

    @property
    def id(self) -> str:
        return self.key.to_bytes(8, signed=True).hex()


def key_of(fine_id: str) -> int:
    return int.from_bytes(bytes.fromhex(fine_id), signed=True)


class Book:
    def __init__(self) -> None:
        self._db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        columns = ", ".join(f'"{name}"' for name in Entry._fields[1:])
        self._db.executescript(
            "PRAGMA journal_mode = OFF;"
            f"CREATE TABLE fine (key INTEGER PRIMARY KEY, {columns});"
            "CREATE INDEX due ON fine (deadline);"
            "CREATE TABLE used (time, key, PRIMARY KEY (time, key)) WITHOUT ROWID;"
            # Never committed: in memory a commit saves nothing, and its time grows with the book.
            "BEGIN;"
        )
        self._insert = f"INSERT INTO fine VALUES ({', '.join('?' * len(Entry._fields))})"
        self.open_count = 0
        self.used_count = 0
        self.remembers_from = 0  # Of a fine that ended earlier, the id may be forgotten.

    def knows(self, key: int, end: int) -> bool:
        query = (
            "SELECT 1 FROM used WHERE time = ? AND key = ?"
            " UNION ALL SELECT 1 FROM fine WHERE key = ?"
        )
        return self._db.execute(query, (end, key, key)).fetchone() is not None

    def forget_before(self, time: int) -> None:
        """A few at a call, which still outruns the one id that each call can add."""
        self.remembers_from = max(self.remembers_from, time)
        self.used_count -= self._db.execute(
            "DELETE FROM used WHERE (time, key) IN"
            " (SELECT time, key FROM used WHERE time < ? ORDER BY time, key LIMIT ?)",
            (self.remembers_from, _FORGOTTEN_PER_FINE),
        ).rowcount

    def add(self, entry: Entry) -> None:
        self._db.execute(self._insert, entry)
        self.open_count += 1
        if entry.kind != "statement":  # No period is summed twice.
            self._db.execute("INSERT INTO used VALUES (?, ?)", (entry.end, entry.key))
            self.used_count += 1

    def find(self, fine_id: str) -> Entry | None:
        found = self._select("key = ?", key_of(fine_id)) if _ID.fullmatch(fine_id) else []
        return found[0] if found else None

    def replace(self, entry: Entry) -> None:
        self._db.execute(self._insert.replace("INSERT", "REPLACE"), entry)

    def remove(self, entries: list[Entry]) -> None:
        self._db.executemany("DELETE FROM fine WHERE key = ?", [(e.key,) for e in entries])
        self.open_count -= len(entries)

    def first_deadline(self) -> int | None:
        deadline: int | None = self._db.execute("SELECT min(deadline) FROM fine").fetchone()[0]
        return deadline

    def overdue(self, now: int, limit: int) -> list[Entry]:
        return self._select("deadline < ? ORDER BY deadline, key LIMIT ?", now, limit)

    def touching(self, start: int, end: int, first_key: int, limit: int) -> list[Entry]:
        """The fines that touch this span of time, in the order of their keys."""
        condition = 'key >= ? AND "end" >= ? AND start <= ? ORDER BY key LIMIT ?'
        return self._select(condition, first_key, start, end, limit)

    def _select(self, condition: str, *values: int) -> list[Entry]:
        rows = self._db.execute(f"SELECT * FROM fine WHERE {condition}", values)
        return list(map(Entry._make, rows))
