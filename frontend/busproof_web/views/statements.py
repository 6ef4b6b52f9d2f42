"""Statements: the list as a page, as CSV and as JSON, and each from its sum down to its trips."""

import csv
import io
from collections import defaultdict
from datetime import date
from functools import cache
from typing import Any, NamedTuple

import msgspec
from flask import Blueprint, Response, abort, render_template, request

from busproof.wire.replies import ShapeReply
from busproof.wire.statement_notices import GROUNDS, Statement, TripProof
from busproof_web import display, selection
from busproof_web.index.columns import natural
from busproof_web.index.statements import ALL, Deduction, Tally, UnderWay
from busproof_web.language import gettext as _
from busproof_web.selection import Period
from busproof_web.site import visit
from busproof_web.spreadsheet import safe_cell
from busproof_web.statement_sheet import COLUMNS, figure_cells, statement_row
from busproof_web.trip_values import trip_name, unpaid_mm, value_cents
from busproof_web.views.fines import API_ROWS, API_ROWS_MAX, commands

blueprint = Blueprint("statements", __name__)

TRIPS_AT_ONCE = 100  # Even with the longest ids, an appeal of so many fits in one input.
_COLUMNS = (*COLUMNS, "currency", "id", "status", "standing")
_DAY_COLUMNS = ("operator", "route_id", "service_date", *COLUMNS[3:-1], "not_earned", "currency")


class Account(NamedTuple):
    """A statement, and what appeals have made of its deduction."""

    statement: Statement
    deductions: list[Deduction]

    @property
    def standing_cents(self) -> int:
        return sum(each.amount_cents for each in self.deductions if each.status != "cancelled")

    @property
    def status(self) -> str:
        """That of the part which is farthest from settled."""
        statuses = {each.status for each in self.deductions if each.amount_cents}
        order = ("appealed", "open", "final", "cancelled")
        return next((status for status in order if status in statuses), "final")


class TripRow(NamedTuple):
    """`subject` names it in an appeal."""

    proof: TripProof
    towards: str
    subject: str
    unearned_cents: int


@blueprint.get("/statements")
def listing() -> str:
    statements, ids = visit().reader.statements, _selected()
    paging, operator = selection.paging(len(ids)), request.args.get("operator", "")
    return render_template(
        "statements.html",
        period=selection.period(),
        paging=paging,
        accounts=_accounts(ids[paging.rows]),
        under_way=[
            (each, statements.tally(each.id, ALL, ALL))
            for each in statements.under_way()
            if operator in ("", each.operator) and paging.page == 1
        ],
        exist=statements.exist(),
        has_contract=bool(visit().reader.rules_at(visit().chain_time).contract),
        choices=selection.choices(),
    )


@blueprint.get("/api/statements")
def as_json() -> dict[str, Any]:
    ids = _selected()
    paging = selection.paging(len(ids), selection.whole_number("per_page", API_ROWS, API_ROWS_MAX))
    rows = [
        {k: v for k, v in msgspec.to_builtins(account.statement).items() if k not in ("type", "v")}
        | {"status": account.status, "standing_cents": account.standing_cents}
        for account in _accounts(ids[paging.rows])
    ]
    return {"statements": rows, "total": paging.total, "page": paging.page, "pages": paging.pages}


@blueprint.get("/statements.csv")
def as_csv() -> Response:
    rows = [
        [
            *statement_row(account.statement, visit().zone),
            *map(safe_cell, (account.statement.currency, account.statement.id, account.status)),
            display.decimal(account.standing_cents),
        ]
        for account in _accounts(_selected())
    ]
    return _download("statements.csv", _COLUMNS, rows)


@blueprint.get("/statements/<id_>.csv")
def days_as_csv(id_: str) -> Response:
    statements, (head, currency) = visit().reader.statements, _head(id_)
    rows = [
        [
            *map(safe_cell, (head.operator, line, day)),
            *figure_cells(tally.figures),
            *(display.decimal(tally.unearned_cents), safe_cell(currency)),
        ]
        for line in sorted(statements.by_line(id_, ALL), key=natural)
        for day, tally in statements.by_day(id_, line).items()
    ]
    return _download("statement-days.csv", _DAY_COLUMNS, rows)


@blueprint.get("/statements/<id_>")
def detail(id_: str) -> str:
    current, (head, currency) = visit(), _head(id_)
    statements, chosen = current.reader.statements, selection.day("day")
    line, day = request.args.get("line", ALL), chosen.isoformat() if chosen else ALL
    tally, account = statements.tally(id_, line, day), next(iter(_accounts([id_])), None)
    if (line or day) and not tally.figures.trips_planned:
        abort(404, _("This statement has no trips on that line or day."))
    lines = {} if line else statements.by_line(id_, day)
    period = Period(*map(date.fromisoformat, (head.first_date, head.last_date)))
    deductions = account.deductions if account else []
    trips = trips_of(id_, line, day) if line and day else []
    paging = selection.paging(len(trips), TRIPS_AT_ONCE)
    return render_template(
        "statement_part.html" if line or day else "statement.html",
        head=head,
        account=account,
        currency=currency,
        line=line,
        day=day,
        tally=tally,
        grounds=_grounds(tally),
        lines=sorted(lines.items(), key=lambda pair: natural(current.name("line", pair[0]))),
        days=sorted(({} if day else statements.by_day(id_, line)).items()),
        trips=trips[paging.rows],
        paging=paging,
        parts={each.subject: each for each in deductions if each.subject},
        rest=next((each for each in deductions if each.id == id_), None),
        period=period,
        fines=period.fines().labelled({"operator": head.operator}).total(),
        commands=commands(id_, account.statement.issued if account else None),
    )


def trips_of(statement: str, line: str, day: str) -> list[TripRow]:
    reader, rows = visit().reader, []

    @cache
    def towards(version: int, pattern: int) -> str:
        shape = reader.reply(f"shape/{version}/{pattern}", ShapeReply)
        return (shape.headsign or shape.stops[-1].name) if shape and shape.stops else ""

    for notice in reader.statements.proofs(day, line):
        contract = reader.rules(notice.rules_version).contract
        rate = contract.rate_cents_per_km if contract else 0
        for proof in notice.trips if notice.statement == statement else ():
            lost_cents = value_cents(sum(map(unpaid_mm, proof.stretches)), rate)
            headsign = towards(notice.timetable_version, proof.pattern)
            rows.append(TripRow(proof, headsign, trip_name(proof), lost_cents))
    return sorted(rows, key=lambda row: row.proof.start)


def _head(id_: str) -> tuple[Statement | UnderWay, str]:
    """The statement or the period that will have one, and its currency."""
    current = visit()
    if statement := current.reader.statements.one(id_):
        return statement, statement.currency
    found = [each for each in current.reader.statements.under_way() if each.id == id_]
    if not found:
        abort(404, _("No statement has this number."))
    return found[0], current.currency


def _selected() -> list[str]:
    days, operator = selection.period().days, request.args.get("operator", "")
    return visit().reader.statements.ids(days, operator)


def _accounts(ids: list[str]) -> list[Account]:
    statements, deductions = visit().reader.statements, defaultdict(list)
    for deduction in statements.deductions_of(ids):
        deductions[deduction.statement].append(deduction)
    return [Account(each, deductions[each.id]) for each in statements.these(ids)]


def _grounds(tally: Tally) -> list[tuple[str, int, int]]:
    """Each ground that occurs, with its metres and the metres that it left unearned."""
    found = ((ground, *tally.grounds.get(ground, (0, 0))) for ground in GROUNDS)
    return [(ground, metres, round(lost_mm / 1000)) for ground, metres, lost_mm in found if metres]


def _download(name: str, columns: tuple[str, ...], rows: list[list[str]]) -> Response:
    text = io.StringIO()
    csv.writer(text).writerows([columns, *rows])
    headers = {"Content-Disposition": f"attachment; filename={name}"}
    # Without the byte-order mark, Excel garbles accents.
    return Response(f"\ufeff{text.getvalue()}", mimetype="text/csv", headers=headers)
