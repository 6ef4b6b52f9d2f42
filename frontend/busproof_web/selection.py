"""Which fines and days a request asks for. It all stands in the URL, which can be shared."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import NamedTuple, get_args
from urllib.parse import urlencode

from flask import abort, request, url_for

from busproof.wire.ledger_notices import FineStatus
from busproof.wire.types import FineKind
from busproof_web.index.columns import Columns, Ints, natural
from busproof_web.index.questions import Days
from busproof_web.language import gettext as _
from busproof_web.site import visit

KINDS: tuple[str, ...] = get_args(FineKind)
STATUSES: tuple[str, ...] = get_args(FineStatus)
PAGE_ROWS = 50
_LABELS = ("kind", "operator", "line", "vehicle", "status")
_SORTS = {"time": "start", "amount": "amount"} | {label: label for label in _LABELS[:4]}
_FIRST_DAY, _LAST_DAY = date(1969, 1, 1), date(9000, 1, 1)


@dataclass(frozen=True)
class Period:
    """Days in the city's zone, both included. None leaves that end open."""

    first: date | None
    last: date | None

    @property
    def days(self) -> Days:
        return (self.first or _FIRST_DAY).isoformat(), (self.last or _LAST_DAY).isoformat()

    @property
    def span(self) -> tuple[int, int]:
        after = (self.last or _LAST_DAY) + timedelta(days=1)
        return midnight(self.first or _FIRST_DAY), midnight(after)

    def fines(self) -> Columns:
        return visit().fines.between(*self.span)

    @property
    def arguments(self) -> dict[str, str]:
        ends = ("from", self.first), ("to", self.last)
        return {name: end.isoformat() for name, end in ends if end}


class Paging(NamedTuple):
    page: int
    pages: int
    total: int
    offset: int
    size: int

    @property
    def rows(self) -> slice:
        return slice(self.offset, self.offset + self.size)


def midnight(when: date) -> int:
    return int(datetime.combine(when, time(), visit().zone).timestamp())


def local(when: int) -> datetime:
    return datetime.fromtimestamp(when, visit().zone)


def local_midnight(when: int) -> int:
    return midnight(local(when).date())


def period() -> Period:
    first, last = day("from"), day("to")
    if first and last and last < first:
        abort(400, _("The period ends before it begins."))
    return Period(first, last)


def labels() -> dict[str, str]:
    chosen = {name: request.args[name] for name in _LABELS if request.args.get(name)}
    for name, known in (("kind", KINDS), ("status", STATUSES)):
        if name in chosen and chosen[name] not in known:
            abort(400, _one_of(name, known))
    return chosen


def choices() -> dict[str, list[tuple[str, str]]]:
    """The operators and the lines, as a form offers them."""
    current, found = visit(), {}
    for scope in ("operator", "line"):
        named = [(id_, current.name(scope, id_)) for id_ in current.parties(scope)]
        found[scope] = sorted(named, key=lambda choice: natural(choice[1]))
    return found


def sort() -> str:
    """A column's name; with a minus sign before it, from the highest down."""
    chosen = request.args.get("sort") or "-time"
    if chosen.removeprefix("-") not in _SORTS:
        abort(400, _one_of("sort", tuple(_SORTS)))
    return chosen


def selected() -> Columns:
    return period().fines().labelled(labels())


def in_order(fines: Columns) -> Ints:
    """Their positions, in the order that the request asks for."""
    by = _SORTS[sort().removeprefix("-")]
    return fines.ordered(by, sort().startswith("-"), partial(visit().name, by))


def paging(total: int, size: int = PAGE_ROWS) -> Paging:
    page = whole_number("page", default=1, highest=10**9)
    return Paging(page, max(-(-total // size), 1), total, (page - 1) * size, size)


def whole_number(name: str, default: int, highest: int) -> int:
    text = request.args.get(name) or str(default)
    if not (text.isascii() and text.isdigit() and len(text) <= 10 and 1 <= int(text) <= highest):
        message = _("“%(name)s” must be a number from 1 to %(most)s.", name=name, most=highest)
        abort(400, message)
    return int(text)


def url_with(endpoint: str | None = None, /, **changes: object) -> str:
    """This request's choices, with some changed, on this page or another. None takes one away."""
    kept = ("id", "q", "from", "to", *_LABELS, "sort", "page", "date", "day", "way", "hour")
    arguments = {name: request.args.get(name) for name in kept} | changes
    path = url_for(endpoint) if endpoint else ""
    query = urlencode({name: value for name, value in arguments.items() if value})
    return f"{path}?{query}" if query or not path else path


def in_language(tag: str) -> str:
    """This page in another language. What a form posted cannot be asked for again."""
    asked = [(name, value) for name, value in request.args.items(multi=True) if name != "lang"]
    path = url_for("appeals.queue") if request.endpoint == "appeals.review" else ""
    return f"{path}?{urlencode([*asked, ('lang', tag)])}"


def day(name: str) -> date | None:
    text = request.args.get(name)
    try:
        return min(max(date.fromisoformat(text), _FIRST_DAY), _LAST_DAY) if text else None
    except ValueError:
        abort(400, _("“%(name)s” must be a date such as 2026-03-02.", name=name))


def _one_of(name: str, known: tuple[str, ...]) -> str:
    return _("“%(name)s” must be one of: %(known)s.", name=name, known=", ".join(known))
