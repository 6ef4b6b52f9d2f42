"""Operators, lines and vehicles: a directory of each, and a page for every one."""

from typing import Any, NamedTuple
from urllib.parse import quote

from flask import Blueprint, abort, render_template, request

from busproof.wire.replies import VehicleReply
from busproof_web import scenes, selection, summary
from busproof_web.index.columns import Total, natural
from busproof_web.index.reader import Party, Punctuality
from busproof_web.language import gettext as _
from busproof_web.selection import Period
from busproof_web.site import visit

blueprint = Blueprint("parties", __name__)

_DELIVERY_ROWS_MAX = 31


class _Row(NamedTuple):
    party: Party
    total: Total
    punctuality: Punctuality
    delivered_m: int
    planned_m: int


@blueprint.get("/<any(operator, line, vehicle):scope>s")
def directory(scope: str) -> str:
    current, period = visit(), selection.period()
    wanted, operator = request.args.get("q", "").strip().casefold(), request.args.get("operator")
    parties = [
        party
        for party in current.parties(scope).values()
        if any(wanted in text.casefold() for text in (party.id, party.name, party.long_name))
        and (not operator or party.operator == operator)
    ]
    parties.sort(key=lambda party: natural(current.name(scope, party.id)))
    paging = selection.paging(len(parties))
    totals = period.fines().totals_by(scope)
    rows = [
        _Row(
            party,
            totals.get(party.id, Total()),
            current.reader.punctuality(scope, party.id, period.days),
            *current.reader.delivered(scope, party.id, period.days),
        )
        for party in parties[paging.rows]
    ]
    return render_template("directory.html", scope=scope, period=period, paging=paging, rows=rows)


@blueprint.get("/operator")
def operator() -> str:
    party, period = _party("operator"), selection.period()
    return render_template(
        "operator.html",
        fleet={
            scope: sum(entry.operator == party.id for entry in visit().parties(scope).values())
            for scope in ("line", "vehicle")
        },
        **_profile("operator", party, period),
        **_deliveries("operator", party, period),
    )


@blueprint.get("/line")
def line() -> str:
    party, period = _party("line"), selection.period()
    return render_template(
        "line.html",
        scene=scenes.of_line(party.id, party.timetable_version),
        **_profile("line", party, period),
        **_deliveries("line", party, period),
    )


@blueprint.get("/vehicle")
def vehicle() -> str:
    party, current = _party("vehicle"), visit()
    reader, query = current.reader, f"vehicle/{quote(party.id, safe='')}"
    current.site.follower.ask(reader, query)
    reply, changes = reader.reply(query, VehicleReply), reader.trust_changes(party.id)
    # Whichever is the later: the node's last answer, or the last notice about the vehicle.
    standings = [(reply.last_report or 0, reply.trust)] if reply and reply.trust else []
    standing = max([*standings, *changes[:1]], key=lambda pair: pair[0], default=None)
    return render_template(
        "vehicle.html",
        reply=reply,
        standing=standing,
        changes=changes,
        challenges=reader.challenges(party.id),
        **_profile("vehicle", party, selection.period()),
    )


def _party(scope: str) -> Party:
    # An id is a query argument, because browsers rewrite paths such as "..".
    party = visit().reader.party(scope, request.args.get("id", ""))
    if party is None:
        abort(404, _("No operator, line or vehicle of this name is known."))
    return party


def _profile(scope: str, party: Party, period: Period) -> dict[str, Any]:
    return {
        "scope": scope,
        "party": party,
        "period": period,
        "summary": summary.summarise(scope, party.id, period),
    }


def _deliveries(scope: str, party: Party, period: Period) -> dict[str, Any]:
    reader = visit().reader
    days = reader.deliveries(scope, party.id, period.days)
    return {
        "delivered": reader.delivered(scope, party.id, period.days),
        "deliveries": days[:_DELIVERY_ROWS_MAX],
        "deliveries_cut": len(days) > _DELIVERY_ROWS_MAX,
    }
