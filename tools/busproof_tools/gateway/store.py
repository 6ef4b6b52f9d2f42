"""What the gateway has promised to deliver, and how far each promise has come.

A fix is packed into a report, and a report into an input. An input is `sending` until one of its
transactions is confirmed, then `confirmed` until the back-end's result is read, then `done`.
Reports whose input missed its minute wait again, where the rules take them late.
Counts change in the same transaction as the rows that they count, so none is counted twice.
"""

from collections.abc import Collection, Iterable
from enum import IntEnum
from itertools import groupby
from pathlib import Path
from typing import Literal, NamedTuple

from busproof.wire.batch import Frames
from busproof.wire.contract_rules import LATE_REPORT_DAYS_MAX
from busproof_tools.gateway.database import Database

Cargo = Literal["reports", "remarks", "answers", "passengers", "signatures"]
_VERSION = 3  # Reports may be in format 2.

_SCHEMA = """
CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
CREATE TABLE counts (name TEXT, reason TEXT, value INTEGER NOT NULL, PRIMARY KEY (name, reason));
CREATE TABLE fixes (
    minute INTEGER, device INTEGER, second INTEGER, body BLOB NOT NULL, waiting_since REAL,
    PRIMARY KEY (minute, device, second)
);
CREATE INDEX waiting_fixes ON fixes (minute, waiting_since) WHERE waiting_since IS NOT NULL;
CREATE TABLE reports (
    minute INTEGER, device INTEGER, signed INTEGER NOT NULL, record BLOB NOT NULL,
    waiting_since REAL, PRIMARY KEY (minute, device)
);
CREATE INDEX waiting_reports ON reports (minute, waiting_since) WHERE waiting_since IS NOT NULL;
CREATE TABLE inputs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, cargo TEXT NOT NULL, subject TEXT NOT NULL,
    count INTEGER NOT NULL, deadline INTEGER NOT NULL, payload BLOB NOT NULL,
    nonce INTEGER, input_index INTEGER, state TEXT NOT NULL DEFAULT 'sending'
);
CREATE INDEX inputs_by_state ON inputs (state);
CREATE INDEX inputs_by_subject ON inputs (subject);
CREATE TABLE attempts (
    input INTEGER NOT NULL, hash BLOB NOT NULL, nonce INTEGER NOT NULL, fee_wei TEXT NOT NULL,
    tip_wei TEXT NOT NULL, cancels INTEGER NOT NULL, made_at REAL NOT NULL, raw BLOB NOT NULL
);
CREATE INDEX attempts_of_input ON attempts (input);
"""
_SINCE_VERSION_3 = """
CREATE TABLE seals (
    device INTEGER, minute INTEGER, key BLOB NOT NULL, chain INTEGER, input INTEGER, record BLOB,
    proof INTEGER, PRIMARY KEY (device, minute)
);
CREATE INDEX seals_of_input ON seals (input);
CREATE INDEX seals_of_proof ON seals (proof) WHERE proof IS NOT NULL;
CREATE INDEX unproven_seals ON seals (minute) WHERE record IS NOT NULL;
"""
# Finished rows are kept this long after their minute, so that a retry is known as a repeat.
_KEPT_S = 1800
# After that a fact keeps a bit for each device that reported, so that nobody can make the gateway
# pay to send the chain's own reports again, as late ones.
_SENT = "sent/{:010}"
_NOT_HELD = "device NOT IN (SELECT value FROM json_each(?))"


class Form(IntEnum):
    """Of a stored record, in the column `signed`. One in format 2 is stored with its signature."""

    VOUCHED = 0
    SIGNED = 1
    SEALED = 2

    @classmethod
    def of(cls, frames: Frames) -> "Form":
        return cls.SEALED if frames.sealed else cls(frames.signed)


class Parcel(NamedTuple):
    """One input on its way. `subject` is its minute or challenge; `deadline` is too late."""

    id: int
    cargo: Cargo
    subject: str
    size: int
    deadline: int
    payload: bytes
    nonce: int | None
    input_index: int | None

    def __str__(self) -> str:
        return f"{self.size} {self.cargo if self.size > 1 else self.cargo[:-1]} for {self.subject}"


class Attempt(NamedTuple):
    """A signed transaction. One that `cancels` only uses up the nonce of an expired input."""

    hash: bytes
    nonce: int
    fee_wei: int
    tip_wei: int
    cancels: bool
    made_at: float
    raw: bytes


class Store(Database):
    def __init__(self, path: Path) -> None:
        super().__init__(path, b"BPGW", _SCHEMA, _VERSION, _SINCE_VERSION_3)

    def fact(self, name: str) -> bytes | None:
        value: bytes | None = self.value("SELECT value FROM facts WHERE name = ?", name)
        return value

    def remember(self, name: str, value: bytes) -> None:
        self.run("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, value)

    def count(self, name: str, amount: int, reason: str = "") -> None:
        if amount:
            self.run(
                "INSERT INTO counts VALUES (?, ?, ?) "
                "ON CONFLICT (name, reason) DO UPDATE SET value = value + excluded.value",
                *(name, reason, amount),
            )

    def counts(self) -> dict[tuple[str, str], int]:
        """The lasting counts, and what waits at each stage, as of one moment."""
        with self.transaction():
            rows = self.run("SELECT name, reason, value FROM counts")
            for table in ("fixes", "reports"):
                rows += self.run(
                    f"SELECT '{table}_waiting', 'gathering', count(*) FROM {table} "
                    "WHERE waiting_since IS NOT NULL"
                )
            rows += self.run(
                "SELECT cargo || '_waiting', state, sum(count) FROM inputs "
                "WHERE state IN ('sending', 'confirmed') GROUP BY cargo, state"
            )
            rows += self.run(
                "SELECT 'reports_waiting', 'sealed', count(*) FROM seals WHERE record IS NOT NULL "
                "AND input NOT IN (SELECT id FROM inputs WHERE state IN ('sending', 'confirmed'))"
            )
        return {(name, reason): value for name, reason, value in rows}

    def report(self, minute: int, device: int) -> bytes | None:
        record: bytes | None = self.value(
            "SELECT record FROM reports WHERE minute = ? AND device = ?", minute, device
        )
        return record

    def has_report(self, minute: int, device: int) -> bool:
        return bool(self.report(minute, device) or self._sent(minute) >> device & 1)

    def _sent(self, minute: int) -> int:
        return int.from_bytes(self.fact(_SENT.format(minute)) or b"", "little")

    def add_report(self, minute: int, device: int, form: Form, record: bytes, at: float) -> None:
        self.run("INSERT INTO reports VALUES (?, ?, ?, ?, ?)", minute, device, form, record, at)
        self.count("reports_stored", 1)

    def waiting_reports(self) -> list[tuple[int, float]]:
        """Each minute with reports in no input yet, and since when."""
        return self.run(
            "SELECT minute, min(waiting_since) FROM reports "
            "WHERE waiting_since IS NOT NULL GROUP BY minute"
        )

    def take_reports(self, minute: int, form: Form, held: Collection[int] = ()) -> list[bytes]:
        """Those of the `held` devices go on waiting."""
        where = f"WHERE minute = ? AND signed = ? AND waiting_since IS NOT NULL AND {_NOT_HELD}"
        values = minute, form, str(list(held))
        rows = self.run(f"SELECT record FROM reports {where} ORDER BY device", *values)
        self.run(f"UPDATE reports SET waiting_since = NULL {where}", *values)
        return [record for (record,) in rows]

    def put_back(
        self, minute: int, form: Form, records: Iterable[tuple[int, bytes]], at: float
    ) -> None:
        """Have each device's record wait again. It was counted when it was first stored."""
        for device, record in records:
            values = minute, device, form, record, at
            self.run("INSERT OR REPLACE INTO reports VALUES (?, ?, ?, ?, ?)", *values)

    def lately_stored(self, minute: int, at: float, within_s: float) -> set[int]:
        """The devices with a fix or report of this minute that has waited less than so long."""
        where = "WHERE minute = ?1 AND waiting_since IS NOT NULL AND abs(?2 - waiting_since) < ?3"
        query = f"SELECT device FROM fixes {where} UNION SELECT device FROM reports {where}"
        return {device for (device,) in self.run(query, minute, at, within_s)}

    def fix(self, time: int, device: int) -> bytes | None:
        body: bytes | None = self.value(
            "SELECT body FROM fixes WHERE minute = ? AND device = ? AND second = ?",
            *(time // 60, device, time % 60),
        )
        return body

    def add_fix(self, time: int, device: int, body: bytes, at: float) -> None:
        self.run(
            "INSERT INTO fixes VALUES (?, ?, ?, ?, ?)", time // 60, device, time % 60, body, at
        )

    def waiting_fixes(self) -> list[tuple[int, float]]:
        """Each minute with fixes in no report yet, and since when."""
        return self.run(
            "SELECT minute, min(waiting_since) FROM fixes "
            "WHERE waiting_since IS NOT NULL GROUP BY minute"
        )

    def take_fixes(self, minute: int, held: Collection[int] = ()) -> list[tuple[int, bytes]]:
        where = f"WHERE minute = ? AND waiting_since IS NOT NULL AND {_NOT_HELD}"
        values = minute, str(list(held))
        rows = self.run(f"SELECT device, body FROM fixes {where} ORDER BY device, second", *values)
        self.run(f"UPDATE fixes SET waiting_since = NULL {where}", *values)
        return rows

    def add_parcel(
        self, cargo: Cargo, subject: str, size: int, deadline: int, payload: bytes
    ) -> int:
        rows = self.run(
            "INSERT INTO inputs (cargo, subject, count, deadline, payload) VALUES (?, ?, ?, ?, ?)"
            " RETURNING id",
            *(cargo, subject, size, deadline, payload),
        )
        return int(rows[0][0])

    def payloads_about(self, subject: str) -> list[bytes]:
        return [row[0] for row in self.run("SELECT payload FROM inputs WHERE subject = ?", subject)]

    def unfinished(self) -> list[tuple[bytes, int]]:
        """The first two bytes and the deadline of each input of reports that has no outcome."""
        return self.run(
            "SELECT substr(payload, 1, 2), deadline FROM inputs "
            "WHERE state IN ('sending', 'confirmed') AND cargo = 'reports'"
        )

    def parcels(self, state: Literal["sending", "confirmed"], limit: int) -> list[Parcel]:
        """Those that hold a nonce come first, in its order; then the most urgent."""
        rows = self.run(
            "SELECT id, cargo, subject, count, deadline, payload, nonce, input_index FROM inputs "
            "WHERE state = ? ORDER BY nonce IS NULL, nonce, deadline, id LIMIT ?",
            *(state, limit),
        )
        return [Parcel(*row) for row in rows]

    def attempts(self, parcel: Parcel) -> list[Attempt]:
        rows = self.run(
            "SELECT hash, nonce, fee_wei, tip_wei, cancels, made_at, raw FROM attempts "
            "WHERE input = ? ORDER BY rowid",
            parcel.id,
        )
        return [
            Attempt(digest, nonce, int(fee), int(tip), bool(cancels), made_at, raw)
            for digest, nonce, fee, tip, cancels, made_at, raw in rows
        ]

    def add_attempt(self, parcel: Parcel, attempt: Attempt) -> None:
        fees = str(attempt.fee_wei), str(attempt.tip_wei)  # They may not fit in 64 bits.
        with self.transaction():
            self.run(
                "INSERT INTO attempts VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                *(parcel.id, *attempt[:2], *fees, *attempt[4:]),
            )
            self.run("UPDATE inputs SET nonce = ? WHERE id = ?", attempt.nonce, parcel.id)

    def release_nonce(self, parcel: Parcel) -> None:
        self.run("UPDATE inputs SET nonce = NULL WHERE id = ?", parcel.id)

    def confirm(self, parcel: Parcel, input_index: int) -> None:
        self.run(
            "UPDATE inputs SET state = 'confirmed', input_index = ? WHERE id = ?",
            *(input_index, parcel.id),
        )

    def unconfirm(self, parcel: Parcel) -> None:
        self.run("UPDATE inputs SET state = 'sending', input_index = NULL WHERE id = ?", parcel.id)

    def finish(self, parcel: Parcel) -> None:
        self.run("UPDATE inputs SET state = 'done' WHERE id = ?", parcel.id)
        self.run("DELETE FROM attempts WHERE input = ?", parcel.id)

    def forget_old(self, now: int) -> None:
        old, first = "WHERE minute < ? AND waiting_since IS NULL", (now - _KEPT_S) // 60
        with self.transaction():
            sent = self.run(f"SELECT minute, device FROM reports {old} ORDER BY minute", first)
            for minute, rows in groupby(sent, lambda row: row[0]):
                bits = self._sent(minute) | sum(1 << device for _, device in rows)
                self.remember(
                    _SENT.format(minute), bits.to_bytes(bits.bit_length() // 8 + 1, "little")
                )
            span = _SENT.format(0), _SENT.format(first - LATE_REPORT_DAYS_MAX * 1440)
            self.run("DELETE FROM facts WHERE name BETWEEN ? AND ?", *span)
            for table in ("fixes", "reports"):
                self.run(f"DELETE FROM {table} {old}", first)
            self.run("DELETE FROM inputs WHERE state = 'done' AND deadline < ?", now - _KEPT_S)
