"""Appeals and rulings: the two queues, and the review before a wallet signs."""

from collections import Counter
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from flask import Blueprint, abort, render_template, request, url_for
from msgspec import UNSET

from busproof.wire import admin
from busproof_web import orders, selection
from busproof_web.index.columns import Columns
from busproof_web.index.reader import FineRow
from busproof_web.index.statements import Deduction
from busproof_web.language import gettext as _
from busproof_web.site import visit
from busproof_web.views.statements import TRIPS_AT_ONCE, trips_of

blueprint = Blueprint("appeals", __name__)

REASON_MAX = 1000
_INPUTS_MAX = 10  # Each is a transaction to confirm.
_LISTED_MAX = 10
_ELIGIBLE = {"appeal": ("open",), "uphold": ("appealed",), "cancel": ("open", "appealed")}

_Matter = FineRow | Deduction


class _Mistake(Exception):
    """What the visitor must put right."""


class _Case(NamedTuple):
    """`left` counts those that were chosen, and that this order does not cover."""

    matters: list[_Matter]
    left: int = 0


@blueprint.app_template_global()
def reason_max() -> int:
    return REASON_MAX


@blueprint.get("/appeals")
def queue() -> str:
    return _queue("appealed")


@blueprint.get("/appeals/open")
def appealable() -> str:
    return _queue("open")


@blueprint.post("/appeals/review")
def review() -> str | tuple[str, int]:
    """It changes nothing: the page that it gives hands the inputs to a wallet."""
    if visit().site.settings.audit:
        abort(404)
    action, reason = request.form.get("action", ""), request.form.get("reason", "")
    if action not in _ELIGIBLE:
        abort(400)
    try:
        return render_template("review.html", **_review(action, checked_reason(reason)))
    except (_Mistake, ValueError) as mistake:
        return render_template(
            "review.html", mistake=str(mistake), action=action, reason=reason
        ), 422


def checked_reason(text: str) -> str:
    """Raises ValueError."""
    reason = text.replace("\r\n", "\n").strip()
    if not 0 < len(reason) <= REASON_MAX:
        raise ValueError(_("Give a reason, of at most %(most)s characters.", most=REASON_MAX))
    return reason


def _queue(status: str) -> str:
    current = visit()
    if current.site.settings.audit:
        return render_template("appeals.html", status=status)
    now, statements = current.chain_time, current.reader.statements
    fines, deductions = _fines(status), _deductions(status)
    paging = selection.paging(len(fines))
    rows = current.reader.fine_rows(fines.by_deadline()[paging.rows].tolist())
    by_operator = Counter({name: t.count for name, t in fines.totals_by("operator").items()})
    by_operator.update(each.operator for each in deductions)
    shown = deductions[: paging.size]
    return render_template(
        "appeals.html",
        status=status,
        labels=selection.labels(),
        period=selection.period(),
        choices=selection.choices(),
        counts={
            each: len(current.fines.pending(now, each)) + len(statements.pending(each, now))
            for each in ("appealed", "open")
        },
        by_operator=by_operator,
        fines=rows,
        total=fines.total(),
        paging=paging,
        deductions=shown,
        deduction_count=len(deductions),
        heads={each.id: each for each in statements.these([each.statement for each in shown])},
    )


def _fines(*statuses: str) -> Columns:
    return selection.selected().pending(visit().chain_time, *statuses)


def _deductions(status: str) -> list[Deduction]:
    """A statement has no kind, line or vehicle, so a filter on those leaves it out."""
    labels, current = selection.labels(), visit()
    if labels.keys() - {"operator"}:
        return []
    statements, operator = current.reader.statements, labels.get("operator", "")
    chosen = set(statements.ids(selection.period().days, operator))
    pending = statements.pending(status, current.chain_time, operator)
    return [each for each in pending if each.statement in chosen]


def _review(action: str, reason: str) -> dict[str, Any]:
    # The back-end of release 0.1.0 takes one fine in an input, and knows no such query.
    at_once = 1 if visit().reader.is_refused("faults") else admin.AT_ONCE_MAX
    matters, left = _case(action, at_once * _INPUTS_MAX)
    operators = {matter.operator for matter in matters}
    if action == "appeal" and len(operators) > 1:
        raise _Mistake(_("Each operator signs its own appeals, so choose one operator first."))
    operator = matters[0].operator if action == "appeal" else None
    signer = orders.operator_account(operator) if operator else orders.city_account()
    parts, upheld_cents = _parts(action, matters), _upheld_cents(action, matters)
    ids = [matter.id for matter in matters]
    batches = [tuple(ids[first : first + at_once]) for first in range(0, len(ids), at_once)]
    commands = [_command(action, each, reason, parts, upheld_cents) for each in batches]
    payloads = list(map(admin.encode, commands))
    at_stake: Counter[str] = Counter()
    for matter in matters:
        at_stake[matter.currency] += sum(p.amount_cents for p in parts) or matter.amount_cents
    shown = matters[:_LISTED_MAX]
    statements = [each.statement for each in shown if isinstance(each, Deduction)]
    return {
        "action": action,
        "reason": reason,
        "operator": operator,
        "signer": signer,
        "count": len(parts or matters),
        "left": left,
        "matters": shown,
        "heads": {each.id: each for each in visit().reader.statements.these(statements)},
        "parts": parts[:_LISTED_MAX],
        "at_stake": at_stake,
        "upheld_cents": upheld_cents,
        "order": orders.order_of(payloads, signer),
        "commands": [payload.decode() for payload in payloads],
        "onward": _onward(action, matters),
    }


def _case(action: str, most: int) -> _Case:
    current, form = visit(), request.form
    reader, now = current.reader, current.chain_time
    matters: list[_Matter]
    if (everything := form.get("all")) in ("fines", "statements"):
        status = "open" if action == "appeal" else "appealed"
        if everything == "fines":
            positions = _fines(status).by_deadline()
            matters, chosen = [*reader.fine_rows(positions[:most].tolist())], len(positions)
        else:
            matters = [*_deductions(status)]
            chosen = len(matters)
        # Nobody should sign for what came in after they last looked.
        if form.get("count") != str(chosen):
            raise _Mistake(_("The list has changed. Go back, reload it, and look at it again."))
    else:
        ids = {*form.getlist("id"), *([request.args["statement"]] if "trip" in form else [])}
        if not ids:
            raise _Mistake(_("Tick at least one first."))
        found: list[_Matter] = [*reader.fines_named([*ids]), *reader.statements.deductions([*ids])]
        eligible = (each for each in found if each.status in _ELIGIBLE[action])
        matters, chosen = [m for m in eligible if m.deadline >= now and m.amount_cents], len(ids)
    if not matters:
        raise _Mistake(_("It is too late for this, or it has been done already."))
    return _Case(matters[:most], chosen - len(matters[:most]))


def _parts(action: str, matters: list[_Matter]) -> tuple[admin.Part, ...]:
    """The ticked trips of a statement, or a stated amount, as far as its deduction goes."""
    statement, form = matters[0], request.form
    if action != "appeal" or len(matters) > 1 or not isinstance(statement, Deduction):
        return ()
    if cents := _stated_cents(statement):
        subject = form.get("subject", "").strip()[:120] or _("Part of the deduction")
        return (admin.Part(subject, cents),)
    appealed = {each.subject for each in visit().reader.statements.deductions_of([statement.id])}
    ticked, parts, open_cents = set(form.getlist("trip")) - appealed, [], statement.amount_cents
    where = request.args.get("line", ""), request.args.get("day", "")
    for trip in trips_of(statement.id, *where) if ticked else ():
        if trip.subject in ticked and (cents := min(trip.unearned_cents, open_cents)):
            parts.append(admin.Part(trip.subject, cents))
            open_cents -= cents
    if "trip" in form and not parts:
        raise _Mistake(_("It is too late for this, or it has been done already."))
    if len(parts) > TRIPS_AT_ONCE:
        raise _Mistake(_("Tick at most %(most)s trips at a time.", most=TRIPS_AT_ONCE))
    return tuple(parts)


def _upheld_cents(action: str, matters: list[_Matter]) -> int | None:
    is_divisible = len(matters) == 1 and isinstance(matters[0], Deduction)
    if action == "appeal" or not request.form.get("amount", "").strip():
        return None
    if action != "uphold" or not is_divisible:
        raise _Mistake(_("An amount can be given only to uphold part of one deduction."))
    return _stated_cents(matters[0])


def _stated_cents(matter: _Matter) -> int | None:
    if not (text := request.form.get("amount", "").strip()):
        return None
    try:
        cents = Decimal(text[:30]) * 100
        if cents == cents.to_integral() and 0 < cents <= matter.amount_cents:
            return int(cents)
    except ArithmeticError:
        pass
    raise _Mistake(_("The amount must be above zero, and no more than what stands."))


def _command(
    action: str,
    ids: tuple[str, ...],
    reason: str,
    parts: tuple[admin.Part, ...],
    upheld_cents: int | None,
) -> admin.Appeal | admin.Ruling:
    named = ids if len(ids) > 1 else ids[0]
    if action == "appeal":
        return admin.Appeal(named, reason, parts or UNSET)
    decision: Literal["uphold", "cancel"] = "uphold" if action == "uphold" else "cancel"
    return admin.Ruling(named, decision, reason, upheld_cents or UNSET)


def _onward(action: str, matters: list[_Matter]) -> str:
    first = matters[0]
    if isinstance(first, Deduction):
        if all(getattr(each, "statement", None) == first.statement for each in matters):
            return url_for("statements.detail", id_=first.statement, _anchor="history")
        return url_for("statements.listing")
    if len(matters) == 1:
        return url_for("fines.detail", fine_id=first.id)
    status = {"appeal": "appealed", "uphold": "final", "cancel": "cancelled"}[action]
    return selection.url_with("fines.listing", status=status, page=None)
