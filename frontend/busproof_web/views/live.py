"""The fleet on a map. Visitors read what the follower last fetched, and never reach the node."""

from collections import Counter

from flask import Blueprint, render_template, request

from busproof_web import selection
from busproof_web.index.columns import natural
from busproof_web.live import HEALTHS
from busproof_web.scenes import Scene
from busproof_web.site import visit

blueprint = Blueprint("live", __name__)

_ROWS_MAX = 8


@blueprint.get("/live")
def fleet() -> str:
    current = visit()
    whole, only = current.fleet, {by: request.args.get(by, "") for by in ("line", "operator")}
    buses = [
        bus
        for bus in whole.buses
        if only["line"] in ("", bus.line) and only["operator"] in ("", bus.operator)
    ]
    astray = [bus for bus in buses if bus.lateness in ("late", "very_late", "early")]
    astray.sort(key=lambda bus: -abs(bus.delay_s or 0))
    rejected = [bus for bus in buses if bus.verdict == "rejected"]
    ailing = [witness for witness in whole.witnesses if witness.health != "working"]
    ailing.sort(key=lambda witness: (HEALTHS.index(witness.health), natural(witness.id)))
    return render_template(
        "live.html",
        fleet=whole,
        only=only,
        choices=selection.choices(),
        scene=Scene(of_city=bool(whole.time)),
        is_refused=current.reader.is_refused("fleet"),
        limits=current.reader.rules_at(whole.time).timetable,
        lateness=Counter(bus.lateness for bus in buses),
        verdicts=Counter(bus.verdict for bus in buses),
        healths=Counter(witness.health for witness in whole.witnesses),
        watched=list(dict.fromkeys([*rejected, *astray]))[:_ROWS_MAX],
        ailing=ailing,
    )
