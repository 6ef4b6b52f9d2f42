"""The index file: opening it, and every change to it, each in one transaction."""

import hashlib
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path

from busproof import __version__
from busproof_web.index import intake
from busproof_web.index.reader import Reader
from busproof_web.source import Entry

_SCHEMAS = ("schema.sql", "schema_2.sql")  # Each takes an index to the next version.
INDEX_VERSION = len(_SCHEMAS)
_APPLICATION_ID = 0x62757364  # "busd": tells our files from other people's databases.
_BUSY_TIMEOUT_S = 30


class BadIndex(Exception):
    """The file cannot serve as an index. The message names it and the cause."""


def digest_of(entry: Entry) -> bytes:
    """Covers where the notice stood too, as a reorganised chain can repeat its text."""
    place = f"{entry.input_index} {entry.notice_index} {entry.block_number} {entry.timestamp} "
    return hashlib.blake2b(place.encode() + entry.payload, digest_size=8).digest()


class Index:
    def __init__(self, path: Path, *, rebuild: bool = False) -> None:
        self._path = path
        self._lock = threading.Lock()
        try:
            self._db = self._connect()
        except sqlite3.Error as error:
            raise BadIndex(f"{path}: {error}") from error
        try:
            self._prepare(rebuild)
        except (sqlite3.Error, BadIndex) as error:
            self._db.close()
            raise BadIndex(f"{path}: {error}") from error

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def reader(self) -> Reader:
        """A connection of the caller's own, which never waits for a writer. Close it."""
        return Reader(self._connect())

    def append(self, start: int, entries: Sequence[Entry]) -> None:
        """Take in the notices from position `start` on, unless another process already has."""
        with self._writing() as db:
            if Reader(db).notice_count() != start:
                return
            numbered = list(enumerate(entries, start))
            db.executemany(
                "INSERT INTO notice VALUES (?, ?)", [(at, digest_of(e)) for at, e in numbered]
            )
            intake.take_notices(db, numbered)
            intake.set_fact(db, "block_time", entries[-1].timestamp or 0)
            intake.set_fact(db, "input_index", entries[-1].input_index or 0)

    def reread(self, start: int, entries: Sequence[Entry]) -> None:
        """Take from notices that version 1 held what it kept no table for."""
        with self._writing() as db:
            if Reader(db).fact("reread", 0) == start:
                intake.take_notices(db, list(enumerate(entries, start)), again=True)
                intake.set_fact(db, "reread", start + len(entries))

    def set_fact(self, name: str, value: int) -> None:
        with self._writing() as db:
            intake.set_fact(db, name, value)

    def keep_reply(self, query: str, body: bytes | None) -> None:
        """A refusal (None) does not replace an answer: the back-end forgets old timetables."""
        with self._writing() as db:
            db.execute(
                "INSERT INTO reply (query, body, asked) VALUES (:query, coalesce(:body, x''), :now)"
                " ON CONFLICT DO UPDATE SET body = coalesce(:body, body, x''), asked = :now",
                {"query": query, "body": body, "now": int(time.time())},
            )
            if body:
                intake.take_reply(db, query, body)

    def mark_proven(self, position: int) -> None:
        with self._writing() as db:
            db.execute("UPDATE fine_notice SET proven = 1 WHERE position = ?", (position,))

    def clear(self) -> None:
        """Forget everything, so that it is read again from the first notice."""
        with self._writing() as db:
            generation = Reader(db).fact("generation", 0) + 1
            for table in _tables(db):
                db.execute(f'DELETE FROM "{table}"')
            intake.set_fact(db, "generation", generation)

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(
            self._path, timeout=_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
        )

    def _prepare(self, rebuild: bool) -> None:
        db = self._db
        (owner,) = db.execute("PRAGMA application_id").fetchone()
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if owner != _APPLICATION_ID and _tables(db):
            raise BadIndex("this database is not a dashboard's index")
        if version > INDEX_VERSION and not rebuild:
            raise BadIndex(f"index version {version} needs a newer busproof, or --rebuild")
        # A power cut may lose the last transactions whole; they are then read again.
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute("PRAGMA cache_size = -65536")  # In KiB.
        db.execute("PRAGMA temp_store = MEMORY")
        db.execute("PRAGMA wal_autocheckpoint = 10000")
        if version != INDEX_VERSION:
            kept = version if version < INDEX_VERSION else 0
            drops = "" if kept else "".join(f'DROP TABLE "{table}";' for table in _tables(db))
            schema = "".join((files(__package__) / n).read_text("utf-8") for n in _SCHEMAS[kept:])
            db.executescript(
                f"BEGIN IMMEDIATE; {drops} {schema} PRAGMA user_version = {INDEX_VERSION};"
                f" PRAGMA application_id = {_APPLICATION_ID}; COMMIT;"
            )
        with closing(self.reader()) as reader:
            # What an earlier release could not read, this one may.
            if rebuild or reader.fact("unread_by", __version__) != __version__:
                self.clear()

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield self._db


def _tables(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
