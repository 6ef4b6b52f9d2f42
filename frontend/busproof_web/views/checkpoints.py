"""The daily checkpoints, for whoever wants to verify one day and not all before it."""

import shlex

from flask import Blueprint, Response, abort, render_template, send_file

from busproof_web.settings import Download
from busproof_web.site import visit
from busproof_web.views.fines import commands

blueprint = Blueprint("checkpoints", __name__)


@blueprint.get("/checkpoints")
def listing() -> str:
    offered = _offered()[::-1]
    day = offered[0].date if offered else "DATE"
    one_day = shlex.join(["--checkpoints", ".", "--from", day, "--to", day])
    verify = f"{commands('', None)['verify']} {one_day}"
    return render_template("checkpoints.html", offered=offered, verify=verify)


@blueprint.get("/checkpoints/<name>")
def download(name: str) -> Response:
    found = next((each for each in _offered() if each.path.name == name), None) or abort(404)
    try:
        return send_file(found.path.absolute(), "application/octet-stream", as_attachment=True)
    except FileNotFoundError:  # It has just been thinned out.
        abort(404)


def _offered() -> list[Download]:
    offer = visit().site.settings.checkpoints
    return offer() if offer else abort(404)
