"""The city as a whole: the overview, and how fresh the data is."""

from typing import Any

from flask import Blueprint, render_template

from busproof_web import attention, doubts, selection, summary
from busproof_web.site import visit

blueprint = Blueprint("city", __name__)


@blueprint.get("/")
def overview() -> str:
    period, current = selection.period(), visit()
    return render_template(
        "overview.html",
        period=period,
        summary=summary.summarise("city", "", period),
        matters=attention.matters(),
        delivered=current.reader.delivered("city", "", period.days),
        trips=doubts.trip_share(period),
        faults=doubts.feed_faults(period),
        verdicts=current.reader.coverage("verdict", period.days),
        not_assessed=current.reader.coverage("not_assessed", period.days),
        failed_minutes=current.reader.coverage("failed", period.days).get("minutes", 0),
    )


@blueprint.get("/api/status")
def status() -> dict[str, Any]:
    current = visit()
    follower = current.site.follower
    return {
        "node_reachable": follower.reachable,
        "notices": current.reader.notice_count(),
        "notices_behind": follower.behind,
        "fines": len(current.fines),
        "judged_until": current.reader.fact("judged_until", 0) or None,
    }
