"""A versioned SQLite file that one process owns, and whose commits survive a power cut."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from busproof_tools.errors import UnusableInput


class Database:
    """`mark` is the four letters by which a file says what it holds.

    `added` makes the tables that an older version lacks. No version has changed a table so far.
    """

    def __init__(
        self, path: Path, mark: bytes, schema: str, version: int = 1, added: str = ""
    ) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._lock = threading.RLock()
        try:
            self._connection = sqlite3.connect(
                path, timeout=1, isolation_level=None, check_same_thread=False
            )
        except sqlite3.Error as error:
            raise UnusableInput(f"{path}: {error}") from error
        try:
            self._prepare(int.from_bytes(mark, "big"), schema, version, added)
        except (sqlite3.Error, ValueError) as error:
            self._connection.close()
            cause = "another process is using it" if "locked" in str(error) else error
            raise UnusableInput(f"{path}: {cause}") from error

    def _prepare(self, mark: int, schema: str, version: int, added: str) -> None:
        self.run("PRAGMA locking_mode = EXCLUSIVE")
        is_new = not self.value("SELECT count(*) FROM sqlite_master")
        if not is_new and self.value("PRAGMA application_id") != mark:
            raise ValueError("this database was made for something else")
        if (found := self.value("PRAGMA user_version")) > version:
            raise ValueError(f"format version {found} is newer than this release's {version}")
        self.run("PRAGMA journal_mode = WAL")
        self.run("PRAGMA synchronous = FULL")
        stamp = f"PRAGMA application_id = {mark}; PRAGMA user_version = {version};"
        self._connection.executescript(
            f"BEGIN EXCLUSIVE; {schema * is_new} {(added + stamp) * (found < version)} COMMIT;"
        )

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All that happens inside is on disk at the end, or none of it. It may be nested."""
        with self._lock:
            if self._connection.in_transaction:
                yield
                return
            with self._connection:
                self._connection.execute("BEGIN")
                yield

    def run(self, sql: str, *values: object) -> list[Any]:
        with self._lock:
            return self._connection.execute(sql, values).fetchall()

    def value(self, sql: str, *values: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.run(sql, *values)
        return rows[0][0] if rows else None

    def close(self) -> None:
        with self._lock:
            self._connection.close()
