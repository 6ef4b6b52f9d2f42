"""The figures of the overview, for the city or for one operator, line or vehicle."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import count, pairwise
from typing import Any, NamedTuple

from busproof_web import display, wording
from busproof_web.index.columns import Columns, Total, natural
from busproof_web.index.reader import FineRow, Punctuality
from busproof_web.index.statements import Tally
from busproof_web.language import gettext as _
from busproof_web.selection import KINDS, Period, local, midnight
from busproof_web.site import visit

_BARS_MAX = 62
_RANKED_MAX = 8
_LATEST_MAX = 6
_DAY_S = 86_400


class Bar(NamedTuple):
    label: str
    title: str
    kinds: dict[str, Total]
    total: Total


@dataclass(frozen=True)
class Summary:
    total: Total
    ranked: dict[str, list[tuple[str, Total]]]
    by_status: dict[str, Total]
    punctuality: Punctuality
    step: str
    bars: list[Bar]
    latest: list[FineRow]
    proven: Tally  # Empty without statements.
    deducted: dict[str, int]

    def chart(self) -> dict[str, Any]:
        """What charts.js draws. Amounts are those in the city's present currency."""
        currency, nothing = visit().currency, Total()
        fined = [kind for kind in KINDS if kind in dict(self.ranked["kind"])]
        totals = {kind: [bar.kinds.get(kind, nothing) for bar in self.bars] for kind in fined}
        return {
            "labels": [bar.label for bar in self.bars],
            "titles": [bar.title for bar in self.bars],
            "currency": currency,
            "series": [
                {
                    "kind": kind,
                    "name": wording.kind(kind),
                    "count": [total.count for total in totals[kind]],
                    "amount": [total.owed[currency] / 100 for total in totals[kind]],
                }
                for kind in fined
            ],
        }


def summarise(scope: str, id_: str, period: Period) -> Summary:
    fines = period.fines().labelled({} if scope == "city" else {scope: id_})
    groups = ("kind", "operator", "line") + (() if scope == "city" else ("vehicle",))
    statements = visit().reader.statements
    by_status = fines.totals_by("status")
    step, bars = _timeline(fines) if len(fines) else ("", [])
    return Summary(
        total=sum(by_status.values(), Total()),
        ranked={by: _ranked(fines.totals_by(by)) for by in groups if by != scope},
        by_status=by_status,
        punctuality=visit().reader.punctuality(scope, id_, period.days),
        step=step,
        bars=bars,
        latest=visit().reader.fine_rows(fines.latest(_LATEST_MAX)),
        proven=Tally() if scope == "vehicle" else statements.over(scope, id_, period.days),
        deducted=statements.deducted(period.days, id_) if scope in ("city", "operator") else {},
    )


def shortcuts() -> list[tuple[str, Period]]:
    """Periods that end on the last day with data, which for an audit may be long ago."""
    current = visit()
    latest = current.reader.fact("judged_until", 0)
    if not latest:
        return []
    last = local(latest - 1).date()
    spans = (_("Last day"), 0), (_("7 days"), 6), (_("30 days"), 29)
    choices = [(name, Period(last - timedelta(days=back), last)) for name, back in spans]
    return [*choices, (_("All"), Period(None, None))]


def _ranked(totals: dict[str, Total]) -> list[tuple[str, Total]]:
    standing = [(label, total) for label, total in totals.items() if total.count]
    return sorted(standing, key=lambda pair: (-pair[1].count, natural(pair[0])))[:_RANKED_MAX]


def _timeline(fines: Columns) -> tuple[str, list[Bar]]:
    step, edges, *patterns = _scale(*fines.span())
    bars = []
    for start, end in pairwise(edges):
        label, title = (display.on_calendar(start, pattern) for pattern in patterns)
        kinds = fines.between(start, end).totals_by("kind")
        bars.append(Bar(label, title, kinds, sum(kinds.values(), Total())))
    return step, bars


def _scale(first: int, last: int) -> tuple[str, list[int], str, str]:
    """The finest step that fits, the bars' edges, and the patterns of their labels and titles."""
    start = local(first).date()
    clock_steps = (
        (_("Each minute"), 60),
        (_("Every 5 minutes"), 300),
        (_("Every 15 minutes"), 900),
        (_("Each hour"), 3600),
    )
    for name, step_s in clock_steps:
        if (last - first) // step_s < (_BARS_MAX if step_s == 3600 else _BARS_MAX // 2):
            edge = first - (first - midnight(start)) % step_s
            return name, _cover(count(edge, step_s), last), "HH:mm", "d MMM y, HH:mm"
    days = (last - first) // _DAY_S
    if days < _BARS_MAX:
        return _("Each day"), _cover(_every(start, 1), last), "d MMM", "EEE, d MMM y"
    if days < _BARS_MAX * 7:
        monday = start - timedelta(days=start.weekday())
        return _("Each week"), _cover(_every(monday, 7), last), "d MMM", "d MMM y"
    if days < _BARS_MAX * 30:
        months = (divmod(month, 12) for month in count(start.year * 12 + start.month - 1))
        edges = (midnight(date(year, month + 1, 1)) for year, month in months)
        return _("Each month"), _cover(edges, last), "MMM y", "MMMM y"
    years = (midnight(date(year, 1, 1)) for year in count(start.year))
    return _("Each year"), _cover(years, last), "y", "y"


def _cover(edges: Iterator[int], last: int) -> list[int]:
    """The edges up to the first that lies past `last`."""
    kept = [next(edges)]
    while kept[-1] <= last:
        kept.append(next(edges))
    return kept


def _every(first: date, days: int) -> Iterator[int]:
    return (midnight(first + timedelta(days=offset)) for offset in count(0, days))
