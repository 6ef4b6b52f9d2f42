"""The waivers so far, and a new one: drawn, weighed, and handed to the city's wallet."""

import re
from datetime import datetime
from typing import Any

import msgspec
from flask import Blueprint, abort, render_template, request

from busproof.wire import admin
from busproof.wire.codes import Rejection
from busproof.wire.types import Area
from busproof_web import orders, scenes, selection
from busproof_web.forecast import concerns_service, forecast
from busproof_web.language import gettext as _
from busproof_web.site import visit
from busproof_web.views.appeals import checked_reason

blueprint = Blueprint("waivers", __name__)

_AREAS_MAX, _RADIUS_M_MAX, _ID_MAX = 32, 2000, 120
_LISTED_MAX = 10
_CIRCLE = re.compile(r"(-?[0-9]{1,2}(?:\.[0-9]+)?),\s*(-?[0-9]{1,3}(?:\.[0-9]+)?),\s*([0-9]{1,9})")


@blueprint.get("/waivers")
def listing() -> str:
    reader = visit().reader
    paging = selection.paging(reader.waiver_count())
    listed = reader.waivers(paging.offset, paging.size)
    return render_template(
        "waivers.html",
        paging=paging,
        waivers=listed,
        now=visit().chain_time,
        scene=scenes.of_waivers(waiver for waiver, _ in listed),
    )


@blueprint.get("/waivers/new")
def draft() -> tuple[str, int]:
    """The whole draft stands in the address, so that a colleague can look at it first."""
    if visit().site.settings.audit:
        abort(404)
    weighed: dict[str, Any] = {}
    try:
        weighed = _weigh(_waiver()) if "id" in request.args else {}
    except ValueError as mistake:
        weighed = {"mistake": str(mistake)}
    page = render_template(
        "waiver_draft.html",
        scene=scenes.Scene(of_city=True),
        lines=selection.choices()["line"],
        now=selection.local(visit().chain_time),
        limits={"areas": _AREAS_MAX, "radius": _RADIUS_M_MAX, "id": _ID_MAX},
        **weighed,
    )
    return page, 422 if "mistake" in weighed else 200


def _weigh(waiver: admin.Waive) -> dict[str, Any]:
    reader, found, payload = visit().reader, forecast(waiver), admin.encode(waiver)
    return {
        "waiver": waiver,
        "forecast": found,
        "kinds": found.fines.totals_by("kind"),
        "total": found.fines.total(),
        "fines": reader.fine_rows(found.fines.latest(_LISTED_MAX)),
        "replaces": reader.has_waiver(waiver.id),
        "has_contract": reader.rules_at(visit().chain_time).contract and concerns_service(waiver),
        "order": orders.order_of([payload], orders.city_account()),
        "commands": [payload.decode()],
    }


def _waiver() -> admin.Waive:
    """Raises ValueError."""
    asked = request.args
    if not 0 < len(name := asked["id"].strip()) <= _ID_MAX:
        raise ValueError(_("Give it a name, of at most %(most)s characters.", most=_ID_MAX))
    start, end = _time(asked.get("start", "")), _time(asked.get("end", ""))
    if end <= start:
        raise ValueError(_("The period ends before it begins."))
    lines = tuple(dict.fromkeys(asked.getlist("lines")))
    kinds: Any = tuple(dict.fromkeys(asked.getlist("kinds")))
    reason, areas = checked_reason(asked.get("reason", "")), _areas(asked.get("areas", ""))
    waiver = admin.Waive(name, start, end, reason, lines, areas, kinds)
    try:
        admin.decode(admin.encode(waiver))
    except (Rejection, msgspec.MsgspecError) as error:
        raise ValueError(str(error)) from error
    return waiver


def _time(text: str) -> int:
    try:
        when = datetime.fromisoformat(text)
        return int(when.replace(tzinfo=when.tzinfo or visit().zone).timestamp())
    except (ValueError, OverflowError) as error:
        raise ValueError(_("One of the dates cannot be read.")) from error


def _areas(text: str) -> tuple[Area, ...]:
    areas = []
    for row in filter(None, map(str.strip, text.splitlines())):
        found = _CIRCLE.fullmatch(row)
        lat, lon, radius_m = map(float, found.groups()) if found else (0, 0, 0)
        if not (abs(lat) <= 90 and abs(lon) <= 180 and 1 <= radius_m <= _RADIUS_M_MAX):
            raise ValueError(
                _(
                    "“%(row)s” is no circle. Write a latitude, a longitude and a radius of up to"
                    " %(most)s metres, such as -22.9068, -43.1729, 300.",
                    row=row[:60],
                    most=_RADIUS_M_MAX,
                )
            )
        areas.append(Area(round(lat * 1e5), round(lon * 1e5), int(radius_m)))
    if len(areas) > _AREAS_MAX:
        raise ValueError(_("A waiver has at most %(most)s circles.", most=_AREAS_MAX))
    return tuple(areas)
