"""The city as a whole: the overview, the waivers, and how fresh the data is."""

from typing import Any

from flask import Blueprint, render_template

from busproof_web import doubts, scenes, selection, summary
from busproof_web.site import visit

blueprint = Blueprint("city", __name__)


@blueprint.get("/")
def overview() -> str:
    period, current = selection.period(), visit()
    return render_template(
        "overview.html",
        period=period,
        summary=summary.summarise("city", "", period),
        trips=doubts.trip_share(period),
        faults=doubts.feed_faults(period),
        verdicts=current.reader.coverage("verdict", period.days),
        not_assessed=current.reader.coverage("not_assessed", period.days),
        failed_minutes=current.reader.coverage("failed", period.days).get("minutes", 0),
    )


@blueprint.get("/waivers")
def waivers() -> str:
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
