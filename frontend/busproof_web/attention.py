"""What needs an official now, whatever period the overview shows."""

from collections.abc import Iterator
from datetime import timedelta
from typing import NamedTuple

from flask import url_for

from busproof_web import display, selection
from busproof_web.language import gettext as _
from busproof_web.site import visit

LAPSING_S = 3 * 86_400
_QUIET_S = 900  # Several times what it takes to judge a minute.
_PLAN_WARNING = timedelta(days=7)


class Matter(NamedTuple):
    is_urgent: bool
    text: str
    action: str
    url: str


def matters() -> list[Matter]:
    if visit().site.settings.audit:
        return []
    found = [*_rulings(), *_feed(), *_witnesses(), *_timetable()]
    return sorted(found, key=lambda matter: not matter.is_urgent)


def _rulings() -> Iterator[Matter]:
    current = visit()
    now = current.chain_time
    deadlines = current.fines.pending(now, "appealed").values["deadline"].tolist()
    deadlines += [each.deadline for each in current.reader.statements.pending("appealed", now)]
    if not deadlines:
        return
    first, lapsing = display.moment(min(deadlines)), sum(d < now + LAPSING_S for d in deadlines)
    if lapsing:
        text = _(
            "Appeals that succeed unless the city rules within three days: %(count)s. The first"
            " lapses on %(time)s.",
            count=display.number(lapsing),
            time=first,
        )
    else:
        text = _(
            "Appeals that await a ruling: %(count)s. The first is due by %(time)s.",
            count=display.number(len(deadlines)),
            time=first,
        )
    yield Matter(bool(lapsing), text, _("Rule on them"), url_for("appeals.queue"))


def _feed() -> Iterator[Matter]:
    """At night no report is due, so silence counts only if the timetable has trips in it."""
    current = visit()
    since, now, plan = current.judged_until, current.chain_time, current.reader.plan
    if not since or now - since < _QUIET_S:
        return
    today = selection.local(now).date()
    days = [each for back in (0, 1) for each in plan.days((today - timedelta(back)).isoformat())]
    quiet = (
        d._replace(since=max(d.since, since), until=min(d.until, now - _QUIET_S)) for d in days
    )
    if plan.last_day() is None or any(plan.counts(day).total() for day in quiet):
        text = _("No report has been judged since %(time)s.", time=display.moment(since))
        yield Matter(True, text, _("See the fleet"), url_for("live.fleet"))


def _witnesses() -> Iterator[Matter]:
    if silent := sum(witness.health == "silent" for witness in visit().fleet.witnesses):
        text = _("Fixed witnesses that are silent: %(count)s.", count=display.number(silent))
        yield Matter(False, text, _("See which"), url_for("live.fleet", _anchor="witnesses"))


def _timetable() -> Iterator[Matter]:
    current = visit()
    last, today = current.reader.plan.last_day(), selection.local(current.chain_time).date()
    if last and last < (today + _PLAN_WARNING).isoformat():
        text = _("The timetable's last day is %(day)s.", day=display.day(last))
        is_urgent = last <= today.isoformat()
        yield Matter(is_urgent, text, _("Publish the next"), url_for("timetable.form"))
