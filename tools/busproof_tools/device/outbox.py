"""Signed reports on disk, until a gateway has them."""

import logging
from collections import Counter
from pathlib import Path

from busproof.wire.codes import Rejection
from busproof_tools.gateway import api
from busproof_tools.gateway.batcher import minute_name
from busproof_tools.gateway.database import Database

_log = logging.getLogger(__name__)
_SCHEMA = """
CREATE TABLE identities (public_key TEXT PRIMARY KEY, reply BLOB NOT NULL);
CREATE TABLE reports (id INTEGER PRIMARY KEY, minute INTEGER NOT NULL, payload BLOB NOT NULL);
"""
_REPORTS_MAX = 1440
_SENT_PER_ROUND_MAX = 20


class Outbox(Database):
    def __init__(self, path: Path) -> None:
        super().__init__(path, b"BPDV", _SCHEMA)
        self.outcomes: Counter[str] = Counter()  # Of this run: "sent", or why not.

    def identity(self, public_key: str) -> bytes | None:
        query = "SELECT reply FROM identities WHERE public_key = ?"
        reply: bytes | None = self.value(query, public_key)
        return reply

    def keep_identity(self, public_key: str, reply: bytes) -> None:
        self.run("INSERT OR REPLACE INTO identities VALUES (?, ?)", public_key, reply)

    def waiting(self) -> int:
        return int(self.value("SELECT count(*) FROM reports"))

    def put(self, minute: int, payload: bytes) -> None:
        with self.transaction():
            self.run("INSERT INTO reports (minute, payload) VALUES (?, ?)", minute, payload)
            if self.waiting() > _REPORTS_MAX:
                row, oldest = self.run("SELECT id, minute FROM reports ORDER BY id LIMIT 1")[0]
                self._settle(row, oldest, "queue_full", "a day of reports is waiting")

    def deliver(self, uplink: api.Uplink) -> None:
        """The newest first, as after an outage only those are in time. Raises Unavailable."""
        query = "SELECT id, minute, payload FROM reports ORDER BY id DESC LIMIT ?"
        for row, minute, payload in self.run(query, _SENT_PER_ROUND_MAX):
            try:
                refused = uplink.submit_reports(payload).refused
            except Rejection as rejection:
                refused = [api.Refused(0, rejection.code, rejection.detail)]
            if not refused:
                self._settle(row, minute, "sent")
            elif refused[0].code != api.TRY_LATER:
                self._settle(row, minute, refused[0].code, refused[0].detail)

    def _settle(self, row: int, minute: int, outcome: str, detail: str = "") -> None:
        with self.transaction():
            self.run("DELETE FROM reports WHERE id = ?", row)
            self.outcomes[outcome] += 1
        if outcome != "sent":
            cause = f"{outcome} ({detail})" if detail else outcome
            _log.warning("The report for %s is given up: %s.", minute_name(minute), cause)
