"""Statements, the proofs that they sum, and what stands of their deductions."""

import sqlite3
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgspec
from msgspec import Struct, field

from busproof.wire.ledger_notices import StatusChange
from busproof.wire.statement_notices import Figures, ProofNotice, Statement
from busproof_web.index.questions import Days, Questions, as_json
from busproof_web.trip_values import unpaid_mm

ALL = ""


class Tally(Struct):
    """A sum of proofs, before a statement's allowance, tolerance and cap.

    `grounds` holds each ground's metres, and the thousandths of a metre that it left unearned.
    """

    figures: Figures = field(default_factory=Figures)
    grounds: dict[str, tuple[int, int]] = {}
    unearned_millicents: int = 0
    below_floor: bool = False

    @property
    def unearned_cents(self) -> int:
        return (self.unearned_millicents + 500) // 1000

    def add(self, other: "Tally") -> None:
        self.figures.add(other.figures)
        self.unearned_millicents += other.unearned_millicents
        self.below_floor |= other.below_floor
        for ground, (metres, unearned_mm) in other.grounds.items():
            self.add_ground(ground, metres, unearned_mm)

    def add_ground(self, ground: str, metres: int, unearned_mm: int) -> None:
        before = self.grounds.get(ground, (0, 0))
        self.grounds[ground] = before[0] + metres, before[1] + unearned_mm


class Deduction(NamedTuple):
    """A part has a `subject`. The rest of a statement's deduction has the statement's id."""

    id: str
    statement: str
    subject: str | None
    operator: str
    amount_cents: int
    currency: str
    status: str
    deadline: int


class UnderWay(NamedTuple):
    """A period that has proofs, and no statement yet."""

    id: str
    operator: str
    first_date: str
    last_date: str


def summed(tallies: Iterable[Tally]) -> Tally:
    total = Tally()
    for tally in tallies:
        total.add(tally)
    return total


def take_proof(db: sqlite3.Connection, proof: ProofNotice, body: bytes, cents_per_km: int) -> None:
    statement, line, day, figures = proof.statement, proof.line, proof.service_date, proof.figures
    db.execute("INSERT INTO proof VALUES (?, ?, ?)", (day, line, body))
    unearned_m = figures.planned_m - figures.earned_m
    own = Tally(figures, {}, unearned_m * cents_per_km, proof.below_floor)
    for trip in proof.trips:
        for stretch in trip.stretches:
            own.add_ground(stretch.ground, stretch.to_m - stretch.from_m, unpaid_mm(stretch))
    keys = [(statement, each, when) for each in (line, ALL) for when in (day, ALL)]
    for key in (*keys, (ALL, ALL, day)):
        total = msgspec.json.encode(summed([StatementReader(db).tally(*key), own]))
        operator = proof.operator if key[0] else ALL
        db.execute("INSERT OR REPLACE INTO tally VALUES (?, ?, ?, ?, ?)", (*key, operator, total))


def take_statement(db: sqlite3.Connection, statement: Statement, body: bytes) -> None:
    id_, operator = statement.id, statement.operator
    row = id_, operator, statement.first_date, statement.last_date, body
    db.execute("INSERT OR IGNORE INTO statement VALUES (?, ?, ?, ?, ?)", row)
    if statement.deduction_cents:
        db.execute(
            "INSERT OR IGNORE INTO deduction VALUES (?, ?, NULL, ?, ?, ?, 'open', ?)",
            (
                id_,
                id_,
                operator,
                statement.deduction_cents,
                statement.currency,
                statement.appeal_until,
            ),
        )


def take_change(db: sqlite3.Connection, change: StatusChange) -> None:
    amount_cents = change.amount_cents or None
    if change.part_of:
        db.execute(
            "INSERT OR IGNORE INTO deduction SELECT ?, id, ?, operator, 0, currency, '', 0"
            " FROM deduction WHERE id = ?",
            (change.fine, change.subject or "", change.part_of),
        )
        rest = "UPDATE deduction SET amount_cents = amount_cents - ? WHERE id = ?"
        db.execute(rest, (amount_cents or 0, change.part_of))
    db.execute(
        "UPDATE deduction SET status = ?, deadline = coalesce(?, deadline),"
        " amount_cents = coalesce(?, amount_cents) WHERE id = ?",
        (change.status, change.deadline, amount_cents, change.fine),
    )


class StatementReader(Questions):
    def exist(self) -> bool:
        return bool(self._one("SELECT 1 FROM tally UNION ALL SELECT 1 FROM statement LIMIT 1"))

    def one(self, id_: str) -> Statement | None:
        found = self._decoded(Statement, "SELECT body FROM statement WHERE id = ?", id_)
        return found[0] if found else None

    def ids(self, days: Days, operator: str) -> list[str]:
        """Of those that touch these days, the latest first."""
        query = (
            "SELECT id FROM statement WHERE last_day >= ? AND first_day <= ?"
            " AND ? IN ('', operator) ORDER BY last_day DESC, operator, id"
        )
        return [id_ for (id_,) in self._all(query, *days, operator)]

    def these(self, ids: Sequence[str]) -> list[Statement]:
        query = "SELECT body FROM json_each(?) AS e CROSS JOIN statement AS s ON s.id = value"
        return self._decoded(Statement, f"{query} ORDER BY key", as_json(ids))

    def under_way(self) -> list[UnderWay]:
        query = (
            "SELECT statement, operator, min(day), max(day) FROM tally WHERE line = '' AND day > ''"
            " AND statement > '' AND statement NOT IN (SELECT id FROM statement)"
            " GROUP BY statement ORDER BY max(day) DESC, operator"
        )
        return [UnderWay(*row) for row in self._all(query)]

    def tally(self, statement: str, line: str, day: str) -> Tally:
        query = "SELECT body FROM tally WHERE statement = ? AND line = ? AND day = ?"
        return next(iter(self._decoded(Tally, query, statement, line, day)), Tally())

    def by_line(self, statement: str, day: str) -> dict[str, Tally]:
        return self._tallies("line", "statement = ? AND day = ? AND line > ''", statement, day)

    def by_day(self, statement: str, line: str) -> dict[str, Tally]:
        return self._tallies("day", "statement = ? AND line = ? AND day > ''", statement, line)

    def lines_on(self, day: str) -> dict[str, Tally]:
        lines = "line IN (SELECT line FROM proof WHERE day = ?)"
        return self._tallies("line", f"{lines} AND day = ?", day, day)

    def over(self, scope: str, id_: str, days: Days) -> Tally:
        """The sum for the city, an operator or a line."""
        chosen = {
            "city": "statement = ? AND line = ''",
            "operator": "operator = ? AND line = ''",
            "line": "line = ?",
        }[scope]
        query = f"SELECT body FROM tally WHERE {chosen} AND day BETWEEN ? AND ?"
        return summed(self._decoded(Tally, query, id_, *days))

    def proofs(self, day: str, line: str) -> list[ProofNotice]:
        query = "SELECT body FROM proof WHERE day = ? AND line = ? ORDER BY rowid"
        return self._decoded(ProofNotice, query, day, line)

    def deductions_of(self, statements: Sequence[str]) -> list[Deduction]:
        chosen = "statement IN (SELECT value FROM json_each(?)) ORDER BY rowid"
        return self._deductions(chosen, as_json(statements))

    def deductions(self, ids: Sequence[str]) -> list[Deduction]:
        return self._deductions("id IN (SELECT value FROM json_each(?))", as_json(ids))

    def pending(self, status: str, now: int, operator: str = "") -> list[Deduction]:
        """Those in time for their appeal or their ruling, the most urgent first."""
        chosen = "status = ? AND deadline >= ? AND amount_cents AND ? IN ('', operator)"
        return self._deductions(f"{chosen} ORDER BY deadline, rowid", status, now, operator)

    def deducted(self, days: Days, operator: str) -> dict[str, int]:
        """By currency, what stands of the deductions for the periods that ended in these days."""
        query = (
            "SELECT currency, sum(amount_cents) FROM statement CROSS JOIN deduction"
            " ON deduction.statement = statement.id WHERE last_day BETWEEN ? AND ?"
            " AND ? IN ('', statement.operator) AND status != 'cancelled' GROUP BY currency"
        )
        return dict(self._all(query, *days, operator))

    def _tallies(self, by: str, chosen: str, *values: str) -> dict[str, Tally]:
        found: dict[str, Tally] = {}
        for name, body in self._all(f"SELECT {by}, body FROM tally WHERE {chosen}", *values):
            found.setdefault(name, Tally()).add(msgspec.json.decode(body, type=Tally))
        return found

    def _deductions(self, chosen: str, *values: object) -> list[Deduction]:
        rows = self._all(f"SELECT * FROM deduction WHERE {chosen}", *values)
        return [Deduction(*row) for row in rows]
