"""The questions that pages put to the index. Days are ISO dates, and ranges include both ends."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, tzinfo
from typing import Any, NamedTuple, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from busproof.wire.admin import Waive
from busproof.wire.ledger_notices import StatusChange
from busproof.wire.notices import Fine, TimetableNotice
from busproof.wire.position_notices import Challenge, Trust
from busproof.wire.rules import Rules
from busproof_web.index.plan import PlanReader
from busproof_web.index.questions import Days, Questions, as_json
from busproof_web.index.runs import RunReader
from busproof_web.index.statements import StatementReader

ROUTES_PER_LINE_MAX = 8
HISTORY_MAX = 20

_T = TypeVar("_T")
_Fact = TypeVar("_Fact", int, str)


class FineRow(NamedTuple):
    id: str
    kind: str
    operator: str
    vehicle: str | None
    line: str | None
    trip: str | None
    service_date: str | None
    start: int
    end: int
    amount_cents: int
    currency: str
    status: str
    deadline: int  # For the appeal while it is open, and then for the ruling.


class StoredFine(NamedTuple):
    position: int
    status: str
    input_index: int | None
    notice_index: int | None
    block_number: int | None
    proven: bool
    fine: Fine


class Party(NamedTuple):
    id: str
    name: str
    long_name: str
    operator: str | None
    timetable_version: int | None


class DeviceRow(NamedTuple):
    id: str
    kind: str
    operator: str | None
    lat_e5: int | None
    lon_e5: int | None


class Punctuality(NamedTuple):
    on_time: int
    late: int
    early: int


class Delivery(NamedTuple):
    day: str
    not_assessed: str
    planned_m: int
    delivered_m: int


def zone_named(name: str) -> tzinfo:
    """UTC for a name that is no zone. Pages say which zone they use."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return UTC


class Reader(Questions):
    def __init__(self, db: sqlite3.Connection) -> None:
        super().__init__(db)
        self.plan, self.runs, self.statements = PlanReader(db), RunReader(db), StatementReader(db)

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Within it, every answer is of the same moment."""
        with self._db:
            self._db.execute("BEGIN")
            yield

    def fact(self, name: str, default: _Fact) -> _Fact:
        row = self._one("SELECT value FROM fact WHERE name = ?", name)
        return type(default)(row[0]) if row else default

    def zone(self) -> tzinfo:
        return zone_named(self.fact("rules_zone", "") or self.fact("timetable_zone", ""))

    def notice_count(self) -> int:
        return int(self._one("SELECT coalesce(max(position) + 1, 0) FROM notice")[0])

    def digests(self, start: int, count: int) -> list[bytes]:
        query = "SELECT digest FROM notice WHERE position >= ? ORDER BY position LIMIT ?"
        return [digest for (digest,) in self._all(query, start, count)]

    def wanted_queries(self, count: int) -> list[str]:
        query = "SELECT query FROM reply WHERE body IS NULL ORDER BY urgency DESC LIMIT ?"
        return [wanted for (wanted,) in self._all(query, count)]

    def reply(self, query: str, form: type[_T]) -> _T | None:
        """The kept reply, unless there is none that this release can read."""
        row = self._one("SELECT body FROM reply WHERE query = ?", query)
        try:
            return msgspec.json.decode(row[0], type=form) if row and row[0] else None
        except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError):
            return None

    def asked(self, query: str) -> int | None:
        """When the node last answered or refused this query."""
        row = self._one("SELECT asked FROM reply WHERE query = ?", query)
        return row[0] if row else None

    def is_refused(self, query: str) -> bool:
        return bool(self._one("SELECT 1 FROM reply WHERE query = ? AND body = x''", query))

    def rules_at(self, time: int) -> Rules:
        query = "SELECT body FROM rules WHERE effective_from <= ? ORDER BY version DESC LIMIT 1"
        return next(iter(self._decoded(Rules, query, time)), Rules())

    def rules(self, version: int) -> Rules:
        query = "SELECT body FROM rules WHERE version = ?"
        return next(iter(self._decoded(Rules, query, version)), Rules())

    def devices(self) -> dict[int, DeviceRow]:
        return {row[0]: DeviceRow(*row[1:]) for row in self._all("SELECT * FROM device")}

    def fines_after(self, position: int, count: int) -> list[Any]:
        return self._all(
            "SELECT position, start, amount_cents, deadline, end - start,"
            " kind, operator, line, vehicle, status, currency"
            " FROM fine WHERE position > ? ORDER BY position LIMIT ?",
            position,
            count,
        )

    def last_fine(self) -> int:
        return int(self._one("SELECT coalesce(max(position), -1) FROM fine")[0])

    def last_status_change(self) -> int:
        return int(self._one("SELECT coalesce(max(number), 0) FROM status_change")[0])

    def statuses_after(self, number: int) -> list[tuple[int, str, int]]:
        """The position, present status and deadline of each fine that changed since."""
        return self._all(
            "SELECT position, status, deadline FROM status_change CROSS JOIN fine ON fine = id"
            " WHERE number > ?",
            number,
        )

    def fine_rows(self, positions: Sequence[int]) -> list[FineRow]:
        query = "SELECT fine.* FROM json_each(?) CROSS JOIN fine ON position = value ORDER BY key"
        return [FineRow(*row[1:]) for row in self._all(query, as_json(positions))]

    def fines_named(self, ids: Sequence[str]) -> list[FineRow]:
        query = "SELECT * FROM fine WHERE id IN (SELECT value FROM json_each(?)) ORDER BY deadline"
        return [FineRow(*row[1:]) for row in self._all(query, as_json(ids))]

    def fine_notices(self, positions: Sequence[int]) -> list[Fine]:
        query = (
            "SELECT body FROM json_each(?) CROSS JOIN fine_notice ON position = value ORDER BY key"
        )
        return self._decoded(Fine, query, as_json(positions))

    def fines_near(self, south: int, north: int, west: int, east: int) -> list[int]:
        """The positions of the open and appealed fines that may have a place in this box."""
        query = (
            "SELECT position FROM fine_box"
            " WHERE north >= ? AND south <= ? AND east >= ? AND west <= ?"
        )
        return [position for (position,) in self._all(query, south, north, west, east)]

    def fine(self, fine_id: str) -> StoredFine | None:
        row = self._one(
            "SELECT position, status, input_index, notice_index, block_number, proven, body"
            " FROM fine JOIN fine_notice USING (position) WHERE id = ?",
            fine_id,
        )
        if row is None:
            return None
        return StoredFine._make((*row[:-1], msgspec.json.decode(row[-1], type=Fine)))

    def history(self, fine_id: str) -> list[StatusChange]:
        query = "SELECT body FROM status_change WHERE fine = ? ORDER BY number"
        return self._decoded(StatusChange, query, fine_id)

    def coverage(self, measure: str, days: Days) -> dict[str, int]:
        query = (
            "SELECT name, sum(count) AS total FROM coverage WHERE measure = ?"
            " AND day BETWEEN ? AND ? GROUP BY name ORDER BY total DESC"
        )
        return dict(self._all(query, measure, *days))

    def punctuality(self, scope: str, id_: str, days: Days) -> Punctuality:
        row = self._one(
            "SELECT sum(on_time), sum(late), sum(early) FROM punctuality"
            " WHERE scope = ? AND id = ? AND day BETWEEN ? AND ?",
            scope,
            id_,
            *days,
        )
        return Punctuality(*(count or 0 for count in row))

    def deliveries(self, scope: str, id_: str, days: Days) -> list[Delivery]:
        """The newest day first."""
        query = (
            "SELECT day, not_assessed, planned_m, delivered_m FROM delivery"
            " WHERE scope = ? AND id = ? AND day BETWEEN ? AND ? ORDER BY day DESC, not_assessed"
        )
        return [Delivery(*row) for row in self._all(query, scope, id_, *days)]

    def delivered(self, scope: str, id_: str, days: Days) -> tuple[int, int]:
        """The metres delivered and planned on the days that were assessed."""
        whose = "id > ?" if scope == "city" else "id = ?"  # The city's is all its operators'.
        row = self._one(
            "SELECT sum(delivered_m), sum(planned_m) FROM delivery"
            f" WHERE scope = ? AND {whose} AND day BETWEEN ? AND ? AND not_assessed = ''",
            "operator" if scope == "city" else scope,
            id_,
            *days,
        )
        return row[0] or 0, row[1] or 0

    def parties(self, scope: str) -> dict[str, Party]:
        rows = self._all("SELECT * FROM party WHERE scope = ?", scope)
        return {row[1]: Party(*row[1:]) for row in rows}

    def party(self, scope: str, id_: str) -> Party | None:
        row = self._one("SELECT * FROM party WHERE scope = ? AND id = ?", scope, id_)
        return Party(*row[1:]) if row else None

    def trust_changes(self, vehicle: str) -> list[tuple[int, Trust]]:
        query = "SELECT time, body FROM trust_change WHERE vehicle = ? ORDER BY time DESC LIMIT ?"
        rows = self._all(query, vehicle, HISTORY_MAX)
        return [(time, msgspec.json.decode(body, type=Trust)) for time, body in rows]

    def challenges(self, vehicle: str) -> list[Challenge]:
        query = "SELECT body FROM challenge WHERE vehicle = ? ORDER BY issued DESC LIMIT ?"
        return self._decoded(Challenge, query, vehicle, HISTORY_MAX)

    def waiver_count(self) -> int:
        return int(self._one("SELECT count(*) FROM waiver")[0])

    def has_waiver(self, id_: str) -> bool:
        return bool(self._one("SELECT 1 FROM waiver WHERE id = ?", id_))

    def waivers(self, offset: int, count: int) -> list[tuple[Waive, int | None]]:
        """The newest first, each with the time at which another of its id replaced it."""
        query = "SELECT body, replaced FROM waiver ORDER BY position DESC LIMIT ? OFFSET ?"
        rows = self._all(query, count, offset)
        return [(msgspec.json.decode(body, type=Waive), replaced) for body, replaced in rows]

    def timetables(self) -> list[TimetableNotice]:
        query = "SELECT body FROM timetable ORDER BY version DESC LIMIT ?"
        return self._decoded(TimetableNotice, query, HISTORY_MAX)
