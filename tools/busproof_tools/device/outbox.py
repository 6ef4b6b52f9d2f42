"""Signed reports on disk, until a gateway has them."""

import logging
from collections import Counter
from pathlib import Path

from msgspec import UNSET

from busproof.wire.codes import Rejection
from busproof.wire.contract_rules import LATE_REPORT_DAYS_MAX
from busproof_tools.gateway import api
from busproof_tools.gateway.batcher import minute_name
from busproof_tools.gateway.database import Database

_log = logging.getLogger(__name__)
_SCHEMA = """
CREATE TABLE identities (public_key TEXT PRIMARY KEY, reply BLOB NOT NULL);
CREATE TABLE reports (id INTEGER PRIMARY KEY, minute INTEGER NOT NULL, payload BLOB NOT NULL);
"""
_REPORTS_MAX = LATE_REPORT_DAYS_MAX * 1440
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
                self._settle(row, oldest, "queue_full", f"{_REPORTS_MAX:,} reports are waiting")

    def deliver(self, uplink: api.Uplink) -> None:
        """Raises Unavailable.

        The newest go first, as after an outage only those are in time. Late ones follow from the
        oldest, as the back-end takes a vehicle's late reports only in that order.
        """
        late_before = self._late_before(uplink)
        query = (
            "SELECT id, minute, payload FROM reports"
            " ORDER BY minute < ?1, CASE WHEN minute < ?1 THEN minute ELSE -id END LIMIT ?2"
        )
        for row, minute, payload in self.run(query, late_before, _SENT_PER_ROUND_MAX):
            try:
                refused = uplink.submit_reports(payload).refused
            except Rejection as rejection:
                refused = [api.Refused(0, rejection.code, rejection.detail)]
            if not refused:
                self._settle(row, minute, "sent")
            elif refused[0].code != api.TRY_LATER:
                self._settle(row, minute, refused[0].code, refused[0].detail)
            elif minute < late_before:
                return

    def _late_before(self, uplink: api.Uplink) -> int:
        """The gateway is asked only when there is an order to choose."""
        key = self.value("SELECT public_key FROM identities ORDER BY rowid DESC")
        if key is None or self.waiting() < 2:
            return 0
        try:
            late_before = uplink.device(key).late_before
        except Rejection:
            return 0
        return 0 if late_before is UNSET else late_before

    def _settle(self, row: int, minute: int, outcome: str, detail: str = "") -> None:
        with self.transaction():
            self.run("DELETE FROM reports WHERE id = ?", row)
            self.outcomes[outcome] += 1
        if outcome != "sent":
            cause = f"{outcome} ({detail})" if detail else outcome
            _log.warning("The report for %s is given up: %s.", minute_name(minute), cause)
