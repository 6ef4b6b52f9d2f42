"""The node's database: inputs, outputs, how far the chain was read, and the claims."""

import sqlite3
import threading
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from busproof.wire.envelope import Input
from busproof_tools.chain.rollup import InputRange
from busproof_tools.chain.v1.authority import Claim
from busproof_tools.chain.v1.outputs import input_roots
from busproof_tools.errors import UnusableInput
from busproof_tools.node.backend import Answer

OutputKind = Literal["notice", "voucher", "report"]

_APPLICATION_ID = 0x62704E44  # "bpND"
_VERSION = 1
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {_VERSION};
    CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE inputs (
        number INTEGER PRIMARY KEY, sender TEXT NOT NULL, block_number INTEGER NOT NULL,
        timestamp INTEGER NOT NULL, payload BLOB NOT NULL);
    CREATE TABLE results (
        input INTEGER PRIMARY KEY, status TEXT NOT NULL,
        notices_root BLOB NOT NULL, vouchers_root BLOB NOT NULL);
    CREATE TABLE outputs (
        kind TEXT NOT NULL, position INTEGER NOT NULL, input INTEGER NOT NULL,
        number INTEGER NOT NULL, destination TEXT, payload BLOB NOT NULL,
        PRIMARY KEY (kind, position), UNIQUE (input, kind, number));
    CREATE TABLE checkpoints (
        block_number INTEGER PRIMARY KEY, hash TEXT NOT NULL, inputs INTEGER NOT NULL);
    CREATE TABLE claims (
        number INTEGER PRIMARY KEY, epoch_hash BLOB NOT NULL, first INTEGER NOT NULL,
        last INTEGER NOT NULL UNIQUE, agreed INTEGER NOT NULL);
    COMMIT;
"""


class Output(NamedTuple):
    """`position` counts over all outputs of the kind, `number` within the input."""

    kind: OutputKind
    position: int
    input: int
    number: int
    destination: str | None
    payload: bytes


class Checkpoint(NamedTuple):
    """Up to this block the chain held this many inputs."""

    block_number: int
    hash: str
    inputs: int


class Store:
    """Safe to share between threads. Every change is atomic, so a kill leaves no half of one."""

    def __init__(self, path: Path | None) -> None:
        """Without a path the database is a temporary one."""
        self.name = str(path or "the temporary database")
        self.rewinds = (
            0  # How often answers were deleted, for those who keep what follows from them.
        )
        self._lock = threading.RLock()
        try:
            self._database = sqlite3.connect(path or "", timeout=1, check_same_thread=False)
        except sqlite3.Error as error:
            raise UnusableInput(f"{path}: cannot open a database there ({error})") from error
        try:
            self._prepare()
        except BaseException:
            self._database.close()
            raise

    def _prepare(self) -> None:
        try:
            self._database.execute("PRAGMA locking_mode = EXCLUSIVE")
            self._database.executescript("BEGIN EXCLUSIVE; COMMIT")
            if not self._value("SELECT count(*) FROM sqlite_master"):
                self._database.executescript(_SCHEMA)
            if self._value("PRAGMA application_id") != _APPLICATION_ID:
                raise UnusableInput(f"{self.name}: not a node's database")
            if (version := self._value("PRAGMA user_version")) > _VERSION:
                raise UnusableInput(f"{self.name}: version {version} needs a newer busproof")
            # A power cut may undo the last changes, which the chain then gives again.
            self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
        except sqlite3.Error as error:
            cause = "another node is using it" if "locked" in str(error) else error
            raise UnusableInput(f"{self.name}: {cause}") from error

    def close(self) -> None:
        with self._lock:
            self._database.close()

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """Reads inside this block see one state."""
        with self._lock:
            yield

    def setting(self, name: str) -> str | None:
        value: str | None = self._value("SELECT value FROM settings WHERE name = ?", name)
        return value

    def set_setting(self, name: str, value: str) -> None:
        with self._lock, self._database:
            self._database.execute("REPLACE INTO settings VALUES (?, ?)", (name, value))

    def input_count(self) -> int:
        return int(self._value("SELECT coalesce(max(number) + 1, 0) FROM inputs"))

    def processed_count(self) -> int:
        return int(self._value("SELECT coalesce(max(input) + 1, 0) FROM results"))

    def input(self, index: int) -> Input | None:
        rows = self._rows("SELECT * FROM inputs WHERE number = ?", index)
        return Input(*rows[0]) if rows else None

    def status(self, index: int) -> str:
        return self._value("SELECT status FROM results WHERE input = ?", index) or "UNPROCESSED"

    def last_failure(self) -> str | None:
        """The status of the last processed input, if it ended the machine."""
        status = self.status(self.processed_count() - 1)
        return None if status in ("UNPROCESSED", "ACCEPTED", "REJECTED") else status

    def block_of(self, index: int) -> int:
        return int(self._value("SELECT block_number FROM inputs WHERE number = ?", index))

    def time_of(self, index: int) -> int:
        return int(self._value("SELECT timestamp FROM inputs WHERE number = ?", index))

    def inputs_until(self, block: int) -> int:
        """How many lie in this block or before it."""
        with self._lock:
            return bisect_right(range(self.input_count()), block, key=self.block_of)

    def notices_until(self, block: int) -> int:
        """How many the inputs up to this block have given."""
        # The plus keeps SQLite to the index by input.
        query = "SELECT position FROM outputs WHERE input >= ? AND +kind = 'notice'"
        with self._lock:
            later = self._value(
                f"{query} ORDER BY input, kind, number LIMIT 1", self.inputs_until(block)
            )
            return len(self.positions("notice")) if later is None else int(later)

    def roots(self, first: int, last: int) -> list[tuple[bytes, bytes]]:
        query = "SELECT notices_root, vouchers_root FROM results WHERE input BETWEEN ? AND ?"
        return self._rows(f"{query} ORDER BY input", first, last)

    def positions(self, kind: OutputKind, input_index: int | None = None) -> range:
        """Those of all outputs of a kind, or of one input's."""
        if input_index is None:
            last = self._value("SELECT max(position) FROM outputs WHERE kind = ?", kind)
            return range(0 if last is None else last + 1)
        query = "SELECT position FROM outputs WHERE input = ? AND kind = ? ORDER BY number"
        first = self._value(f"{query} LIMIT 1", input_index, kind)
        last = self._value(f"{query} DESC LIMIT 1", input_index, kind)
        return range(0) if first is None else range(first, last + 1)

    def outputs(self, kind: OutputKind, positions: range) -> list[Output]:
        query = "SELECT * FROM outputs WHERE kind = ? AND position >= ? AND position < ?"
        rows = self._rows(f"{query} ORDER BY position", kind, positions.start, positions.stop)
        return [Output(*row) for row in rows]

    def answer(self, index: int) -> Answer:
        def of(kind: OutputKind) -> list[Output]:
            return self.outputs(kind, self.positions(kind, index))

        with self._lock:
            return Answer(
                self.status(index),
                [output.payload for output in of("notice")],
                [(output.destination or "", output.payload) for output in of("voucher")],
                [output.payload for output in of("report")],
            )

    def checkpoints(self) -> list[Checkpoint]:
        return [Checkpoint(*row) for row in self._rows("SELECT * FROM checkpoints ORDER BY 1")]

    def last_checkpoint(self) -> Checkpoint | None:
        rows = self._rows("SELECT * FROM checkpoints ORDER BY 1 DESC LIMIT 1")
        return Checkpoint(*rows[0]) if rows else None

    def last_claim(self) -> Claim | None:
        rows = self._rows("SELECT * FROM claims ORDER BY number DESC LIMIT 1")
        return Claim(*rows[0][:4]) if rows else None

    def agreed_claim(self, input_index: int) -> Claim | None:
        """The claim that covers this input, unless it differs from this node's outputs."""
        rows = self._rows("SELECT * FROM claims WHERE last >= ? ORDER BY last LIMIT 1", input_index)
        return Claim(*rows[0][:4]) if rows and rows[0][4] else None

    def add_inputs(self, found: InputRange) -> None:
        with self._lock, self._database as database:
            database.executemany(
                "INSERT INTO inputs VALUES (?, ?, ?, ?, ?)",
                [(i.index, i.sender, i.block_number, i.timestamp, i.payload) for i in found.inputs],
            )
            # Of the checkpoints with the same inputs, the first and the latest are enough.
            recent = self._rows("SELECT * FROM checkpoints ORDER BY 1 DESC LIMIT 2")
            if len(recent) == 2 and recent[0][2] == recent[1][2]:
                database.execute("DELETE FROM checkpoints WHERE block_number = ?", recent[0][:1])
            checkpoint = (found.last_block, found.last_hash, self.input_count())
            database.execute("INSERT INTO checkpoints VALUES (?, ?, ?)", checkpoint)

    def add_answer(self, index: int, answer: Answer) -> None:
        roots = input_roots(answer.status == "ACCEPTED", answer.notices, answer.vouchers)
        outputs: dict[OutputKind, list[tuple[Any, bytes]]] = {
            "notice": [(None, notice) for notice in answer.notices],
            "voucher": answer.vouchers,
            "report": [(None, report) for report in answer.reports],
        }
        with self._lock, self._database as database:
            result = (index, answer.status, *roots)
            database.execute("INSERT INTO results VALUES (?, ?, ?, ?)", result)
            for kind, items in outputs.items():
                start = len(self.positions(kind))
                rows = [(kind, start + n, index, n, *item) for n, item in enumerate(items)]
                database.executemany("INSERT INTO outputs VALUES (?, ?, ?, ?, ?, ?)", rows)

    def add_claim(self, claim: Claim, agreed: bool) -> None:
        row = (claim.number, claim.epoch_hash, claim.first, claim.last, agreed)
        with self._lock, self._database as database:
            database.execute("INSERT INTO claims VALUES (?, ?, ?, ?, ?)", row)

    def forget_claims(self, first_number: int) -> None:
        with self._lock, self._database as database:
            database.execute("DELETE FROM claims WHERE number >= ?", (first_number,))

    def forget_answers(self, first_input: int) -> None:
        with self._lock, self._database:
            self._delete_answers(first_input)

    def rewind(self, checkpoint: Checkpoint | None) -> None:
        """Forget all that came after the checkpoint; with None, everything."""
        block_number, _, inputs = checkpoint or (-1, "", 0)
        with self._lock, self._database as database:
            database.execute("DELETE FROM checkpoints WHERE block_number > ?", (block_number,))
            database.execute("DELETE FROM inputs WHERE number >= ?", (inputs,))
            self._delete_answers(inputs)

    def _delete_answers(self, first_input: int) -> None:
        self.rewinds += first_input < self.processed_count()
        for table, column in (("results", "input"), ("outputs", "input"), ("claims", "last")):
            self._database.execute(f"DELETE FROM {table} WHERE {column} >= ?", (first_input,))

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._database.execute(query, values).fetchall()

    def _value(self, query: str, *values: Any) -> Any:
        rows = self._rows(query, *values)
        return rows[0][0] if rows else None
