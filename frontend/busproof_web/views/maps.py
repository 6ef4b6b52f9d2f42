"""What the maps' scripts fetch. A browser keeps each answer until it changes."""

from flask import Blueprint, Response, request

from busproof_web.network import Served
from busproof_web.site import visit

blueprint = Blueprint("maps", __name__)


@blueprint.get("/api/map/ground")
def ground() -> Response:
    return _answer(visit().network.ground)


@blueprint.get("/api/map/fleet")
def fleet() -> Response:
    return _answer(visit().fleet.served)


def _answer(served: Served) -> Response:
    response = Response(served.body, mimetype="application/json")
    response.set_etag(served.digest)
    response.make_conditional(request)
    return response
